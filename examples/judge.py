"""Prediction-powered evaluation: two systems' accuracy from a few gold labels and an automatic judge.

Data: Alpaydin and Kaynak's handwritten digits, in scikit-learn. Small classifiers stand in for systems and judge.

The manual explains it in docs/guides/judge.md.
"""

# %% Two systems answer the same items, and a judge scores every answer
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier

x, digit = load_digits(return_X_y=True)
train, test = slice(0, 200), slice(200, None)
a = DecisionTreeClassifier(random_state=0).fit(x[train], digit[train]).predict(x[test])
b = GaussianNB().fit(x[train], digit[train]).predict(x[test])
verdict = GaussianNB(var_smoothing=0.1).fit(x[train], digit[train]).predict(x[test])  # it favours B, which is like it

items = pd.DataFrame({"A": a == digit[test], "B": b == digit[test], "judge A": a == verdict, "judge B": b == verdict})
items = items.astype(float).assign(ink=x[test].sum(axis=1), arm="all")
items["B - A"] = items["B"] - items["A"]
items["judge B - A"] = items["judge B"] - items["judge A"]
print(items[["B", "judge B", "B - A", "judge B - A"]].mean().round(3).to_string())

# %% One system's accuracy, with gold labels on a sixth of the items
from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, Known

has_gold = np.random.default_rng(0).random(len(items)) < 1 / 6


def fit(outcome, has_gold, probability):
    rows = items.assign(**{outcome: items[outcome].where(has_gold)})
    data = DoubleMLSemiData(rows, outcome, "arm", ["ink"], proxy_cols=f"judge {outcome}")
    return DoubleMLSemiAPOS(data, ml_r=probability, random_state=0).fit()


print(fit("B", has_gold, 1 / 6).effects())

# %% The difference between the systems
model = fit("B - A", has_gold, 1 / 6)
print(model.compare())

# %% Choose the next items to label, and fit again
wave = model.choose_labels(200)
print(fit("B - A", has_gold | wave["chosen"], Known(wave["probability"])).effects())

# %% A treatment that a model has coded
from semidml import DoubleMLSemiIRM

items["is 8"] = 1.0 * (digit[test] == 8)
items["coded as 8"] = 1.0 * (verdict == 8)
rows = items.assign(**{"is 8": items["is 8"].where(np.random.default_rng(1).random(len(items)) < 1 / 3)})
data = DoubleMLSemiData(rows, "A", "is 8", ["ink"], proxy_cols="coded as 8")
coded = DoubleMLSemiIRM(data, ml_s=1 / 3, random_state=0).fit()
print(coded.compare().loc[["semi-supervised", "weighting the subsample"], ["coef", "std err"]].round(3))
for treatment in ["coded as 8", "is 8"]:
    print(DoubleMLSemiIRM(DoubleMLSemiData(items, "A", treatment, ["ink"]), random_state=0).fit().summary.round(3))
