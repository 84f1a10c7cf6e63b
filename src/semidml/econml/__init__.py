"""The estimator with EconML's interface."""

from semidml.econml._learner import SemiSupervisedDRLearner

__all__ = ["SemiSupervisedDRLearner"]
