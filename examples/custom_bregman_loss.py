"""Weights from a Bregman generator of your own.

The manual explains it in docs/guides/plugins.md.
"""

# %% Define the generator and its derivative, and fit with them
import numpy as np

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_two_sample
from semidml.riesz import BregmanLoss, LinearRiesz

hellinger = BregmanLoss(generator=lambda a: (np.sqrt(a) - 1) ** 2, derivative=lambda a: 1 - 1 / np.sqrt(a))
data = make_two_sample(2000, 6000, mean_shift=0.5, n_covariates=3, random_state=0).data  # the true effect is 1.75
print(repr(DoubleMLSemiIRM(data, ml_m=None, beta=0.0, riesz=LinearRiesz(loss=hellinger), random_state=0).fit()))
