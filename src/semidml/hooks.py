"""The four hooks. A plugin is a module or object that implements some of them."""

from collections.abc import Callable, Iterable
from typing import Any

import pluggy

_hookspec = pluggy.HookspecMarker("semidml")
hookimpl = pluggy.HookimplMarker("semidml")
"""Marks a function as an implementation of the hook of the same name."""


@_hookspec
def semidml_scores() -> dict[str, dict[str, type]]:  # type: ignore[empty-body]
    """Return ``{name: {design: Score subclass}}``, for ``score=name``."""


@_hookspec
def semidml_riesz_learners() -> dict[str, type]:  # type: ignore[empty-body]
    """Return ``{name: learner class}``, for ``riesz=name`` and ``ml_s=name``."""


@_hookspec
def semidml_refiners() -> dict[str, type]:  # type: ignore[empty-body]
    """Return ``{name: step class}``, for ``refine=name``."""


@_hookspec
def semidml_checks() -> dict[str, Callable[[Any], Iterable[Any]]]:  # type: ignore[empty-body]
    """Return ``{name: function}``. Every fit calls each with a ``CheckContext``, and takes the findings it yields."""
