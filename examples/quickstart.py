"""The effect of quitting smoking on weight gain, when few of the smokers are followed up.

Data: NHEFS, from the US National Center for Health Statistics, as prepared by Hernán and Robins for
"Causal Inference: What If" and shipped in the causaldata package.
"""

import numpy as np
import pandas as pd
from causaldata import nhefs
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

covariates = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
smokers = nhefs.load_pandas().data[["wt82_71", "qsmk", *covariates]]
ml_g = make_pipeline(StandardScaler(), RidgeCV(np.logspace(0, 4, 9)))
ml_m = make_pipeline(StandardScaler(), LogisticRegression(C=0.05))


def fit(frame, score, unlabeled=None, beta=None):
    data = DoubleMLSemiData(frame, "wt82_71", "qsmk", unlabeled=unlabeled)
    return DoubleMLSemiIRM(data, ml_g, ml_m, score=score, beta=beta, n_rep=3, random_state=0).fit()


def show(models):
    table = pd.concat({name: model.summary.iloc[0] for name, model in models.items()}, axis=1).T
    print(table[["coef", "std err", "2.5 %", "97.5 %"]].round(2), end="\n\n")


print(f"NHEFS as it is: {len(smokers):,} smokers, {smokers['wt82_71'].isna().sum()} outcomes lost. Effect in kg:")
show({score: fit(smokers, score) for score in ("ATE", "ATT")})
print("Hernán and Robins' inverse probability weighting gives an ATE of 3.5 (2.5 to 4.5).\n")

kept = np.random.default_rng(0).uniform(size=len(smokers)) < expit(-0.7 - 0.04 * (smokers["age"] - 44))
labeled, unlabeled = smokers[kept], smokers.loc[~kept, covariates]
print(f"Now {len(unlabeled):,} of them lose treatment and outcome, the older ones more often.")
for score in ("ATE", "ATT"):
    print(score)
    show(
        {
            "labeled-only AIPW (labeled smokers)": fit(labeled, score),
            "one-sample (all smokers)": fit(pd.concat([labeled, unlabeled]), score),
            "two-sample, beta=0 (unlabeled smokers)": fit(labeled, score, unlabeled, beta=0.0),
        }
    )
print("The effect varies little here, so the unlabeled rows change the population and do not narrow the interval.")
