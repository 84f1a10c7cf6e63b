"""The form in which a learner gets the covariates.

A learner that reads columns gets the user's frame. Any other gets a matrix of numbers, as in DoubleML.
If it refuses one form it is offered the next, but never one in which a setting would point to another column.
"""

import re
from collections.abc import Callable, Iterator, Sized
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

from semidml._typing import Inputs
from semidml.data.encoding import Covariates, Encoder
from semidml.learners.parts import dtype_selectors, is_default, is_handwritten, is_part, library, parts
from semidml.learners.pretrained import trained_names

#: The settings that say something of single columns, under the names that learners give them.
_COLUMN_SETTING = re.compile(
    r"categorical|(cat|text|embedding|ignored)_features|monoton|interaction_c|feature_(weights|types|contri|pen)|^mc$"
)
_ENCODERS = (OneHotEncoder, OrdinalEncoder, TargetEncoder)
#: The default learners' limits. A fit holds a few copies of the columns, and inverts a matrix as wide as the levels.
MOST_COLUMNS, MOST_LEVELS = 10_000, 5000


class Form(Enum):
    """A way to hold the covariates."""

    WIDE = "the user's frame, with 64-bit numbers so that a square cannot overflow"
    EXACT = "the user's frame"
    FLOATS = "the user's frame, with every number a float"
    CATEGORIES = "the user's frame, with text as categories"
    CODES = "an array of the user's columns, whose levels are numbers"
    INDICATORS = "the matrix, with names"
    MATRIX = "numbers, with an indicator for each level but the first"
    COMPACT = "the matrix, with codes in place of the indicators of many levels"

    def of(self, x: Inputs, encoder: Encoder) -> Any:
        """Convert a clean frame, or pass a matrix through."""
        if not isinstance(x, pd.DataFrame) or self is Form.EXACT:
            return x
        if self is Form.MATRIX:
            return encoder.matrix(x)
        if self is Form.COMPACT:
            return encoder.compact(x)
        if self is Form.CODES:
            return x.astype(np.float64).to_numpy()
        if self is Form.INDICATORS:
            return pd.DataFrame(encoder.matrix(x), columns=encoder.names)
        if self is Form.FLOATS:
            return encoder.floats(x)
        return _widened(encoder.categories(x) if self is Form.CATEGORIES else x)


def _widened(frame: pd.DataFrame) -> pd.DataFrame:
    narrow = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf" and dtype not in ("int64", "float64")]
    whole = {name: frame[name].dtype.kind != "f" and not frame[name].hasnans for name in narrow}
    return frame.astype({name: np.int64 if whole[name] else np.float64 for name in narrow}) if narrow else frame


def forms_for(learner: object, covariates: Covariates) -> list[Form]:
    """List the forms to offer a learner, the best first."""
    encoder = covariates.encoder
    if is_default(learner):
        _check_limits(encoder)
        return [Form.COMPACT if encoder.coded else Form.MATRIX]
    found = [part for part in parts(learner) if hasattr(part, "fit")]
    frames = [Form.WIDE, Form.EXACT, Form.FLOATS, Form.CATEGORIES]
    if selectors := dtype_selectors(learner):
        example = covariates.frame
        return [form for form in frames if _same_picks(selectors, example, form.of(example, encoder))]
    if any(isinstance(part, FrozenEstimator) and trained_names(part.estimator) for part in found):
        return frames
    widths = {getattr(part, "n_features_in_", None) for part in found if isinstance(part, FrozenEstimator)}
    if encoder.levels and not _has_text(encoder) and len(encoder.columns) in widths:
        return [Form.CODES, Form.MATRIX]  # it was trained on an array of the user's columns
    settings = [value for part in found for value in _column_settings(part, encoder)]
    if settings or _takes_levels(found, encoder):
        return [*frames, Form.INDICATORS, Form.MATRIX] if _survive_encoding(settings, encoder) else frames
    if any(
        is_handwritten(getattr(part, "estimator", part) if isinstance(part, FrozenEstimator) else part)
        for part in found
    ):
        # A function may pick columns by place, so it must not get indicators if it can do without.
        moves_columns = len(encoder.names) != len(encoder.columns) and any(
            getattr(part, "func", None) for part in found
        )
        return [*frames, Form.MATRIX] if moves_columns and _has_text(encoder) else [Form.MATRIX, *frames]
    return [Form.MATRIX]


def _check_limits(encoder: Encoder) -> None:
    """Refuse data too wide for the default learners, before any is fitted."""
    if (count := len(encoder.number_origins)) > MOST_COLUMNS:
        raise ValueError(
            f"The covariates make {count:,} columns, and the default learners take at most {MOST_COLUMNS:,}. "
            "Name fewer in x_cols, or replace them by principal components."
        )
    levels = {name: len(encoder.levels[name]) for name in encoder.coded}
    if sum(levels.values()) > MOST_LEVELS:
        raise ValueError(
            f"The covariates {list(levels)} have {sum(levels.values()):,} levels, and the default learners take at "
            f"most {MOST_LEVELS:,}. Merge rare levels, replace them by numbers that describe them, or use cluster_cols."
        )


def _has_text(encoder: Encoder) -> bool:
    """Tell whether some levels are text, which a learner cannot mistake for amounts."""
    return any(isinstance(levels[0], str) for levels in encoder.levels.values())


def _same_picks(selectors: list[Callable[[pd.DataFrame], Any]], one: pd.DataFrame, other: pd.DataFrame) -> bool:
    def picks(selector: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> list[Any] | None:
        try:
            return list(selector(frame))
        except Exception:  # it belongs to a later step, which sees other columns
            return None

    return all(picks(selector, one) == picks(selector, other) for selector in selectors)


def _column_settings(part: Any, encoder: Encoder) -> Iterator[object]:
    """Yield a part's settings that name columns or count on their places."""
    if isinstance(part, ColumnTransformer):
        yield from (columns for _, _, columns in part.transformers)
    if isinstance(part, ColumnTransformer | FrozenEstimator) or not hasattr(part, "get_params"):
        return
    settings = list(part.get_params(deep=False).items())
    for grid in (getattr(part, "param_grid", None), getattr(part, "param_distributions", None)):
        for options in [grid] if isinstance(grid, dict) else grid or []:
            settings += [
                (name, value) for name, values in options.items() if isinstance(values, list) for value in values
            ]
    names = {name for name in encoder.columns if isinstance(name, str)}
    for name, value in settings:
        items = list(_items(value))
        if any(map(is_part, items)) or name.startswith("param_"):
            continue
        is_listed = isinstance(value, Sized) and (not isinstance(value, str) or bool(re.search(r"\d|name:", value)))
        names_a_column = any(isinstance(item, str) and item in names for item in items)
        if (is_listed and _COLUMN_SETTING.search(name)) or (names_a_column and (is_listed or is_handwritten(part))):
            yield value


def _items(value: object) -> Iterator[object]:
    """Yield the single values in a nested setting. A dict counts by its keys."""
    if isinstance(value, list | tuple | set | dict | pd.Index) or (isinstance(value, np.ndarray) and value.ndim):
        for item in value:
            yield from _items(item)
    else:
        yield value


def _survive_encoding(settings: list[object], encoder: Encoder) -> bool:
    """Tell whether the settings still mean the same columns once levels are indicators."""
    if len(encoder.names) == len(encoder.columns):
        return True
    return all(
        all(isinstance(item, str) and item in encoder.names for item in _items(value))
        or (isinstance(value, Sized) and not isinstance(value, str) and len(value) == len(encoder.names))
        for value in settings
    )


def _takes_levels(found: list[Any], encoder: Encoder) -> bool:
    """Tell whether the learner encodes levels itself."""
    inner = [step for part in found if isinstance(part, Pipeline) for step in _after_first(part)]
    if any(isinstance(part, _ENCODERS) and not any(part is step for step in inner) for part in found):
        return True
    has_categories = any(isinstance(dtype, pd.CategoricalDtype) for dtype in encoder.dtypes.values())
    innermost = [part for part in found if not any(hasattr(other, "fit") for other in list(parts(part))[1:])]
    return has_categories and all(map(_splits_on_categories, innermost))


def _after_first(pipeline: Pipeline) -> list[object]:
    """Return the steps that do not see the user's columns. An imputer passes them on."""
    return [
        step for _, step in pipeline.steps if step not in (None, "passthrough") and not isinstance(step, SimpleImputer)
    ][1:]


def _splits_on_categories(part: Any) -> bool:
    model = part.estimator if isinstance(part, FrozenEstimator) else part
    if isinstance(part, FrozenEstimator) and trained_names(model) is None:
        return False
    from_dtype = isinstance(setting := getattr(model, "categorical_features", None), str) and setting == "from_dtype"
    return from_dtype or library(model) == "lightgbm" or getattr(model, "enable_categorical", False) is True
