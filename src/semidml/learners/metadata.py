"""Getting clusters and row weights to the parts of a learner that want them, with scikit-learn's routing on or off.

A learner that is set up for scikit-learn's metadata routing gets them that way. Routing cannot serve the others:
AdaBoost has none, and an ensemble cannot route to CatBoost or to a hand-written member. So those get keywords.
"""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingClassifier, VotingRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import RFE
from sklearn.linear_model import LinearRegression
from sklearn.model_selection._search import BaseSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from semidml._typing import Index, Inputs, Learner, Vector
from semidml.learners.parts import parts, substitute
from semidml.learners.scoring import weighted_score

_ENSEMBLES = (VotingClassifier, VotingRegressor, StackingClassifier, StackingRegressor)


def keyword(learner: Any, name: str, *, through_search: bool = False) -> str | None:
    """Return the keyword under which ``fit`` takes an argument, through any pipelines and meta-estimators."""
    if isinstance(learner, _WeightedPipeline) and name == "sample_weight":
        return name
    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        inner = keyword(last, name, through_search=through_search)
        return inner and f"{step}__{inner}"
    if name == "sample_weight" and (members := _members(learner, through_search)):
        keywords = [keyword(member, name, through_search=True) for member in members]
        if isinstance(learner, _ENSEMBLES):  # these pass on one keyword to all, which ``_WeightedPipeline`` takes
            pipelines = {type(part) for part in parts(learner) if isinstance(part, Pipeline)}
            return name if all(keywords) and pipelines <= {Pipeline, _WeightedPipeline} else None
        return keywords[0]
    return name if has_fit_parameter(learner, name) else None


def _members(learner: Any, through_search: bool) -> list[Any]:
    """Return the estimators to which a meta-estimator hands the keywords of ``fit`` on, unread."""
    if isinstance(learner, _ENSEMBLES):
        final = getattr(learner, "final_estimator", None)
        return [member for _, member in learner.estimators if member != "drop"] + [final] * (final is not None)
    if isinstance(learner, TransformedTargetRegressor):
        return [LinearRegression() if learner.regressor is None else learner.regressor]
    if isinstance(learner, BaseSearchCV) and through_search:
        # A grid may swap in other models, and one that refused the weights would lose the search for that.
        grid = getattr(learner, "param_grid", None) or getattr(learner, "param_distributions", None)
        swapped = [part for part in parts(grid) if hasattr(part, "predict")]
        return [learner.estimator] if all(map(takes_weights, swapped)) else []
    return [learner.estimator] if type(learner) is RFE else []


class _WeightedPipeline(Pipeline):
    """A pipeline that takes ``sample_weight`` by that name, for an owner that knows no other."""

    def fit(self, X: Inputs, y: Any = None, sample_weight: Vector | None = None, **params: Any) -> "_WeightedPipeline":
        step, last = self.steps[-1]
        if sample_weight is not None:
            params[f"{step}__{keyword(last, 'sample_weight', through_search=True)}"] = sample_weight
        return super().fit(X, y, **params)

    def score(self, X: Inputs, y: Any = None, sample_weight: Vector | None = None) -> float:
        return weighted_score(self, X, y, sample_weight)


def _opened(root: Learner, part: Any) -> Any:
    """Replace a pipeline inside a learner, since an ensemble or a search hands all its members the same keyword."""
    is_member = type(part) is Pipeline and part is not root and hasattr(part, "predict")
    return _WeightedPipeline(**part.get_params(deep=False)) if is_member and takes_weights(part) else part


def takes_weights(learner: Any) -> bool:
    """Tell whether row weights can reach the part of a learner that fits the labels."""
    return keyword(learner, "sample_weight", through_search=True) is not None


def needs_groups(part: Any) -> bool:
    """Tell a splitter that keeps groups whole."""
    return hasattr(part, "get_n_splits") and bool(get_routing_for_object(part).consumes("split", ["groups"]))


def _keywords(learner: Learner, names: Iterable[str]) -> dict[str, str]:
    return {name: key for name in names if (key := keyword(learner, name, through_search=name == "sample_weight"))}


def fit_with(
    learner: Learner, x: Inputs, *labels: Vector, groups: Index | None = None, weights: Vector | None = None
) -> None:
    """Fit a copy of a learner. Only the parts that take ``groups`` or ``sample_weight`` get them."""
    given = {name: values for name, values in (("groups", groups), ("sample_weight", weights)) if values is not None}
    direct = _keywords(learner, given)
    if "groups" not in direct and any(map(needs_groups, parts(learner))):
        if groups is None:
            raise ValueError("The learner has a splitter that needs groups. Name them as cluster_cols of the data.")
        substitute(learner, partial(_with_groups, groups))
    if given and get_config()["enable_metadata_routing"]:
        requested = get_routing_for_object(learner).consumes("fit", list(given))
        if requested and requested >= direct.keys():
            # One part may ask for them by default while the others were never set up, and then keywords must do.
            with suppress(UnsetMetadataPassedError) if direct.keys() == requested else nullcontext():
                learner.fit(x, *labels, **{name: given[name] for name in requested})
                return
    if weights is not None:
        substitute(learner, partial(_opened, learner))
        direct = _keywords(learner, given)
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
