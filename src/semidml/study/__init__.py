"""The description of a study: its target, its outcome, the stages that its rows passed, and how they were sampled.

Each kind of part has a class that holds all that is particular to it: its arguments, its share of the estimator, its
checks and its sentences. The packages below this one reach a part as ``fit.study``. They cannot import a kind, and so
they ask the part and never test what it is. docs/architecture.md shows how to add a kind.
"""

from semidml.study.description import Study
from semidml.study.stages import Stage
from semidml.study.targets import Target

__all__ = ["Stage", "Study", "Target"]
