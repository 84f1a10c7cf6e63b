"""Conditional effects and the target population's average effect, through EconML's interface."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from econml.cate_interpreter import SingleTreeCateInterpreter
from lightgbm import LGBMRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from semidml.datasets import make_two_sample
from semidml.econml import SemiSupervisedDRLearner

sim = make_two_sample(2000, 8000, scale=0.6, random_state=0)
df, target, x, w = sim.frame, sim.unlabeled, ["x1", "x2"], ["x3", "x4", "x5"]

learner = SemiSupervisedDRLearner(
    model_regression=LGBMRegressor(num_leaves=4, verbose=-1),
    model_propensity=LogisticRegression(),
    featurizer=PolynomialFeatures(2),
    beta=0.0,
    random_state=0,
)
learner.fit(df["y"], df["d"], X=df[x], W=df[w], X_unlabeled=target[x], W_unlabeled=target[w])
print(f"ATE {learner.ate_:.2f}, interval {np.round(learner.ate_interval(), 2)}, truth {sim.ate:.2f}")
print(learner.summary().tables[0])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
grid = pd.DataFrame({"x1": 0.0, "x2": np.linspace(-1.5, 1.5, 50)})
left.fill_between(grid["x2"], *learner.effect_interval(grid), color="#0072B2", alpha=0.2, linewidth=0)
left.plot(grid["x2"], learner.effect(grid), color="#0072B2", label="estimate, with its 95% interval")
left.plot(grid["x2"], 0.25 + 0.75 * grid["x2"] ** 2, "--", color="#D55E00", label="truth")
left.set(xlabel="x2, at x1 = 0", ylabel="Effect")
left.legend(frameon=False)
SingleTreeCateInterpreter(max_depth=1).interpret(learner, target[x]).plot(right, feature_names=x, fontsize=9)
figure.savefig("econml_workflow.png", dpi=110)
