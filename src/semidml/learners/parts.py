"""Looking inside a learner: its nested estimators and splitters, at any depth."""

from collections.abc import Callable, Iterator
from typing import Any

from sklearn.base import is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from semidml._typing import Inputs

_LIBRARIES = ("sklearn", "lightgbm", "xgboost", "catboost", "semidml")


def is_part(value: object) -> bool:
    """Tell an estimator or a splitter from any other value."""
    has_method = hasattr(value, "fit") or hasattr(value, "get_n_splits")
    return has_method and hasattr(value, "__dict__") and not isinstance(value, type)


def parts(learner: object, visited: set[int] | None = None) -> Iterator[Any]:
    """Yield a learner and the parts nested in it. A pretrained part is yielded whole."""
    visited = set() if visited is None else visited
    if id(learner) in visited:
        return
    visited.add(id(learner))
    children = []
    if isinstance(learner, list | tuple | dict):
        children = list(learner.values() if isinstance(learner, dict) else learner)
    elif is_part(learner):
        yield learner
        children = [] if isinstance(learner, FrozenEstimator) else list(vars(learner).values())
    for child in children:
        yield from parts(child, visited)


def substitute(learner: Any, replacement: Callable[[Any], Any]) -> Any:
    """Swap each part for what ``replacement`` returns. This changes the learner, so give it a copy."""

    def swapped(value: Any) -> Any:
        if type(value) in (list, tuple) and any(True for _ in parts(value)):
            return type(value)(map(swapped, value))
        if type(value) is dict and any(True for _ in parts(value)):
            return {key: swapped(item) for key, item in value.items()}
        return replacement(value) if is_part(value) else value

    for part in reversed(list(parts(learner))):  # a part is replaced once its own parts have been
        if not isinstance(part, FrozenEstimator):
            vars(part).update({name: swapped(value) for name, value in vars(part).items()})
    return swapped(learner)


def library(part: object) -> str | None:
    """Name the library whose class a part is or extends, or return None for a hand-written one."""
    for kind in type(part).__mro__:
        package = kind.__module__.split(".")[0]
        if package in _LIBRARIES and "fit" in vars(kind):
            return package
    return None


def is_handwritten(part: object) -> bool:
    """Tell whether a part runs code that no known library wrote."""
    own_class = type(part).__module__.split(".")[0] not in _LIBRARIES
    return own_class or getattr(part, "func", None) is not None


def last_step(pipeline: Pipeline, x: Inputs) -> tuple[Any, Inputs]:
    """Return a fitted pipeline's last step, and the inputs as they reach it."""
    return pipeline[-1], pipeline[:-1].transform(x) if len(pipeline) > 1 else x


def is_pretrained(learner: object) -> bool:
    """Tell whether a learner's predictions owe nothing to the labels that it is fitted on."""
    return is_pretrained(learner[-1]) if isinstance(learner, Pipeline) else isinstance(learner, FrozenEstimator)


def has_method(learner: object, name: str) -> bool:
    """Tell whether a learner has a method, or may have it once fitted, as a stack with a default final step does."""
    chosen_in_fit = any(getattr(part, "final_estimator", 0) is None for part in parts(learner))
    return hasattr(learner, name) or (chosen_in_fit and (name == "predict" or classifies(learner)))


def classifies(learner: object) -> bool:
    """Tell whether a learner calls itself a classifier."""
    try:
        return bool(is_classifier(learner))
    except AttributeError:  # it has no scikit-learn tags
        return getattr(learner, "_estimator_type", None) == "classifier"


def dtype_selectors(learner: object) -> list[Callable[[Any], Any]]:
    """Return the functions by which a learner picks columns of a frame."""
    transformers = [part for part in parts(learner) if isinstance(part, ColumnTransformer)]
    return [columns for part in transformers for _, _, columns in part.transformers if callable(columns)]


def is_linear(learner: object) -> bool:
    """Tell a linear model of scikit-learn's, which may come after scaling."""
    last = learner[-1] if isinstance(learner, Pipeline) else learner
    return type(last).__module__.startswith("sklearn.linear_model")


def is_default(learner: object) -> bool:
    """Tell a default learner. It takes a compact matrix, and may be fitted and read in any thread."""
    return library(learner) == "semidml" and hasattr(learner, "_layout")


def is_auto(learner: object) -> bool:
    """Tell whether an argument asks for the default learner."""
    return isinstance(learner, str) and learner == "auto"


def require_learner(learner: Any, argument: str, method: str) -> None:
    """Refuse anything but "auto", or an instance of an estimator that has some ``method``."""
    if isinstance(learner, str):
        if not is_auto(learner):
            names = "'auto', 'linear'" if argument == "ml_g" else "'auto'"
            raise ValueError(
                f"Unknown {argument}={learner!r}. Pass {names}, an estimator or, for a column, Known(name)."
            )
        return
    if isinstance(learner, type):
        raise TypeError(f"{argument} must be an instance, not a class: write {learner.__name__}().")
    for name in ("fit", "get_params", "set_params", method):
        if not has_method(learner, name):
            kind = "classifier that gives probabilities" if method == "predict_proba" else "estimator"
            raise TypeError(f"{argument}={learner!r} has no method {name}. Pass a scikit-learn {kind}.")
