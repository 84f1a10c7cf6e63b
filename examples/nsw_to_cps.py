"""Carrying the NSW job-training experiment to the CPS population, and what to do when that fails.

Data: LaLonde's National Supported Work sample and Current Population Survey comparison group, in
Dehejia and Wahba's version, as shipped in the causaldata package.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from causaldata import cps_mixtape, nsw_mixtape
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.report import plot_overlap

covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
nsw, cps = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data[covariates]
ml_g = make_pipeline(StandardScaler(), RidgeCV(np.logspace(0, 4, 9)))
ml_m = DummyClassifier()  # treatment was randomised


def carry_to(title, target):
    data = DoubleMLSemiData(nsw, "re78", "treat", covariates, unlabeled=target)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = DoubleMLSemiIRM(data, ml_g, ml_m, beta=0.0, random_state=0).fit()
    print(f"\n{title} ({len(target):,} people)", *(f"Warning: {each.message}" for each in caught), sep="\n")
    print(model.compare().iloc[:2, :4].round(0), model.diagnostics().arms.round(2), sep="\n")
    return model


everyone = carry_to("The whole CPS", cps)

# The experiment says little about people unlike any who were in it. Ask about those who resemble them,
# by a rule that uses covariates alone. This changes the estimand, so report it with the result.
resemblance = make_pipeline(StandardScaler(), LogisticRegression())
resemblance.fit(np.vstack([nsw[covariates], cps]), np.repeat([1, 0], [len(nsw), len(cps)]))
typical = np.quantile(resemblance.decision_function(nsw[covariates].to_numpy(float)), 0.25)
in_range = ((cps >= nsw[covariates].min()) & (cps <= nsw[covariates].max())).all(axis=1)
kept = in_range & (resemblance.decision_function(cps.to_numpy(float)) > typical)
alike = carry_to("Those who resemble participants", cps[kept])

figure = plt.figure(figsize=(8, 5.5), layout="constrained")
titles = ["The whole CPS", "Those who resemble participants"]
for panel, title, model in zip(figure.subfigures(2), titles, [everyone, alike], strict=True):
    plot_overlap(model.diagnostics(), panel.subplots(1, 2, sharey=True))
    panel.suptitle(title, fontweight="bold")
figure.savefig("nsw_to_cps.png", dpi=110)
