"""Getting clusters and row weights to the parts of a learner that want them, with scikit-learn's routing on or off."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from semidml._typing import Index, Inputs, Learner, Vector
from semidml.learners.parts import parts, substitute


def keyword(learner: Any, name: str, *, through_search: bool = False) -> str | None:
    """Return the keyword under which ``fit`` takes an argument, through any pipelines."""
    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        inner = keyword(last, name, through_search=through_search)
        return inner and f"{step}__{inner}"
    if through_search and isinstance(learner, GridSearchCV | RandomizedSearchCV):
        return keyword(learner.estimator, name, through_search=True)
    return name if has_fit_parameter(learner, name) else None


def needs_groups(part: Any) -> bool:
    """Tell a splitter that keeps groups whole."""
    return hasattr(part, "get_n_splits") and bool(get_routing_for_object(part).consumes("split", ["groups"]))


def fit_with(
    learner: Learner, x: Inputs, *labels: Vector, groups: Index | None = None, weights: Vector | None = None
) -> None:
    """Fit a copy of a learner. Only the parts that take ``groups`` or ``sample_weight`` get them."""
    given = {name: values for name, values in (("groups", groups), ("sample_weight", weights)) if values is not None}
    direct = {name: key for name in given if (key := keyword(learner, name, through_search=name == "sample_weight"))}
    if "groups" not in direct and any(map(needs_groups, parts(learner))):
        if groups is None:
            raise ValueError("The learner has a splitter that needs groups. Name them as cluster_cols of the data.")
        substitute(learner, partial(_with_groups, groups))
    if given and get_config()["enable_metadata_routing"]:
        requested = get_routing_for_object(learner).consumes("fit", list(given))
        if requested and requested >= direct.keys():
            learner.fit(x, *labels, **{name: given[name] for name in requested})
            return
    # Keywords such as step__groups work only with routing off.
    with config_context(enable_metadata_routing=False if direct else None):
        learner.fit(x, *labels, **{key: given[name] for name, key in direct.items()})


class GroupedSplitter:
    """A splitter that knows the groups of the rows, for owners that cannot pass them on."""

    def __init__(self, splitter: Any, groups: Index) -> None:
        self.split_rows = splitter.split
        self.count = splitter.get_n_splits
        self.get_metadata_routing = splitter.get_metadata_routing
        self.groups = groups

    def _groups(self, X: Inputs, groups: Index | None) -> Index:
        if groups is None and X is not None and np.shape(X)[0] != len(self.groups):
            raise ValueError(
                "A splitter that needs groups sits inside another split. "
                "Pass them down with sklearn.set_config(enable_metadata_routing=True)."
            )
        return self.groups if groups is None else groups

    def split(self, X: Inputs, y: Any = None, groups: Index | None = None) -> Iterator[tuple[Index, Index]]:
        """Yield training and test rows."""
        return self.split_rows(X, y, self._groups(X, groups))

    def get_n_splits(self, X: Inputs = None, y: Any = None, groups: Index | None = None) -> int:
        """Return the number of splits."""
        return self.count(X, y, self._groups(X, groups))


def _with_groups(groups: Index, part: Any) -> Any:
    return GroupedSplitter(part, groups) if needs_groups(part) else part
