"""Controls from outside the trial: a safe analysis, a pooled one, and a trial with a single arm.

Data: the National Supported Work experiment and the Current Population Survey, as Dehejia and Wahba prepared them.

The manual explains it in docs/guides/external.md.
"""

# %% Borrow safely
from causaldata import cps_mixtape, nsw_mixtape

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

trial, survey = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data
covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]

data = DoubleMLSemiData(trial, "re78", "treat", covariates, external_controls=survey)
safe = DoubleMLSemiIRM(data, ml_m=185 / 445, random_state=0).fit()
print(safe.borrowing())

# %% Who is in the survey?
print(safe.describe().xs("mean", axis="columns", level=1).round(2))

# %% Pool
pooled = DoubleMLSemiIRM(data, ml_m=185 / 445, borrow="pooled", random_state=0).fit()
print(pooled.borrowing())

# %% How much drift would change the conclusion?
print(pooled.tipping_point([-500, 0, 500]))

# %% A single arm
data = DoubleMLSemiData(trial[trial["treat"] == 1], "re78", "treat", covariates, external_controls=survey)
print(repr(DoubleMLSemiIRM(data, random_state=0).fit()))

# %% The same without past earnings
data.x_cols = covariates[:-2]
print(DoubleMLSemiIRM(data, random_state=0).fit().summary.round(2))

# %% A page for a regulator
estimand = {
    "population": "Men who were eligible for supported work",
    "intercurrent events": "Leaving the programme is ignored (treatment policy)",
}
names = {"re78": "earnings in 1978", 1: "supported work", 0: "no offer"}
pooled.report("supported_work.html", level=0.9, margin=-500, estimand=estimand, names=names, unit="dollars")
