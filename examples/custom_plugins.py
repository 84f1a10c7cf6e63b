"""A Riesz learner and a refinement step of your own, checked, registered and used."""

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.linear_model import LinearRegression, LogisticRegression

import semidml
from semidml.datasets import make_two_sample
from semidml.report import plot_balance
from semidml.testing import check_refiner, check_riesz_learner


class CellRiesz(BaseEstimator):
    """Post-stratification: in each cell, the target's mass over the source's."""

    def __init__(self, n_cells=25, random_state=None):
        self.n_cells = n_cells
        self.random_state = random_state

    def fit(self, X, source, target):
        self.cells_ = KMeans(self.n_cells, random_state=self.random_state).fit(X[source > 0])
        cell = self.cells_.predict(X)
        self.weights_ = np.bincount(cell, target) / np.bincount(cell, source)
        return self

    def predict(self, X):
        return self.weights_[self.cells_.predict(X)]


class Winsorise(BaseEstimator):
    """Cap the residual weights at a high quantile of those in use."""

    def __init__(self, quantile=0.995):
        self.quantile = quantile

    def fit(self, context):
        rows = context.rows
        self.cap_ = float(np.quantile(np.abs(rows.alpha[rows.labeled]), self.quantile))
        return self

    def transform(self, rows):
        return rows.replace(a0=np.minimum(rows.a0, self.cap_), a1=np.minimum(rows.a1, self.cap_))


class MyPlugin:
    @semidml.hookimpl
    def semidml_riesz_learners(self):
        return {"cells": CellRiesz}

    @semidml.hookimpl
    def semidml_refiners(self):
        return {"winsorise": Winsorise}


check_riesz_learner(CellRiesz)
check_refiner(Winsorise)
semidml.register(MyPlugin)

sim = make_two_sample(2000, 6000, mean_shift=0.5, n_covariates=3, random_state=0)
settings = {"beta": 0.0, "riesz": "cells", "refine": ["winsorise", "tmle"], "random_state": 0}
model = semidml.DoubleMLSemiIRM(sim.data, LinearRegression(), LogisticRegression(), **settings).fit()
print(model.summary, f"The truth is {sim.ate:.2f}.", sep="\n")
plot_balance(model.diagnostics()).figure.savefig("custom_plugins.png", dpi=110)
