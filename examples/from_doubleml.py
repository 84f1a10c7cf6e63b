"""A DoubleML script before and after the two-line change. The rest of the workflow is one function."""

import optuna
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_two_sample
from semidml.report import plot_comparison

sim = make_two_sample(1000, 5000, mean_shift=0.5, random_state=0)
df, census = sim.frame, sim.unlabeled
ml_g, ml_m = make_pipeline(PolynomialFeatures(2), Ridge()), LogisticRegression()


def workflow(data, model):
    space = {"ml_g": lambda trial: {"ridge__alpha": trial.suggest_float("ridge__alpha", 0.1, 100, log=True)}}
    model.tune_ml_models(space, optuna_settings={"n_trials": 5, "verbosity": optuna.logging.WARNING})
    print(model.fit().summary)
    print(model.gate(pd.DataFrame({"x1 > 0": data.data["x1"] > 0})).confint())
    print(model.sensitivity_analysis(cf_y=0.04, cf_d=0.03).sensitivity_summary, end="\n\n")


print("Before: the effect among the labeled rows")
data = DoubleMLData(df, "y", "d")
model = DoubleMLIRM(data, ml_g, ml_m)
workflow(data, model)

print(f"After: the effect in the census population, which is {sim.ate:.2f}")
data = DoubleMLSemiData(df, "y", "d", unlabeled=census)
model = DoubleMLSemiIRM(data, ml_g, ml_m, beta=0.0)
workflow(data, model)

plot_comparison(model.compare()).figure.savefig("from_doubleml.png", dpi=110)
