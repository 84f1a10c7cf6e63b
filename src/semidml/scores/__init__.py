"""Estimands and their scores."""

from semidml.scores.rows import Later, Rows
from semidml.scores.score import OneSampleATE, OneSampleATT, Score, TwoSampleATE, TwoSampleATT
from semidml.scores.tilts import Tilt

__all__ = ["Later", "OneSampleATE", "OneSampleATT", "Rows", "Score", "Tilt", "TwoSampleATE", "TwoSampleATT"]
