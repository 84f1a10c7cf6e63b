"""Arguments that hold a value for each of the N rows, in DoubleML's forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from doubleml.utils._checks import _check_external_predictions, _check_weights

from semidml._typing import Mask, Matrix, Vector
from semidml.data.columns import as_numbers
from semidml.data.frames import require_columns
from semidml.data.semi_data import DoubleMLSemiData
from semidml.fitting.settings import Settings
from semidml.scores import Score


def resolve_weights(weights: Any, score: Score, data: DoubleMLSemiData, n_rep: int) -> dict[str, Vector]:
    """Check DoubleMLIRM's ``weights``, which run over all N rows."""
    if weights is None:
        return {}
    data.table.require_memory("weights")
    if isinstance(weights, str):
        require_columns(data.data, [weights], "data", "Check weights.")
        weights = as_numbers(data.data[weights], "weights")
    if isinstance(weights, np.ndarray) and weights.shape != (data.n_obs,):
        raise ValueError(
            f"weights has shape {weights.shape}. Give one for each of the {data.n_obs} rows: "
            "those of data, then those of unlabeled."
        )
    if data.table.n_outside:
        weights = _ones_outside(weights, data.table.in_study)
    _check_weights(weights, "ATE" if score.tilt.constant else "ATTE", data.n_obs, n_rep)
    given = weights if isinstance(weights, dict) else {"weights": weights}
    if not all(np.isfinite(values).all() for values in given.values()):
        raise ValueError("weights has infinite values. Give finite ones.")
    return {key: values.astype(float) for key, values in given.items()}


def _ones_outside(given: Any, in_study: Mask) -> Any:
    """Replace what some ``weights`` hold on the rows outside the study, which nothing reads."""
    if isinstance(given, dict):
        return {key: _ones_outside(values, in_study) for key, values in given.items()}
    return np.where(in_study, given.T, 1).T if isinstance(given, np.ndarray) and len(given) == len(in_study) else given


def resolve_external(
    given: Mapping[str, Mapping[str, Matrix]] | None, treatment: str, settings: Settings, n_rep: int
) -> list[dict[str, Vector]]:
    """Check ``external_predictions``, and return each repetition's by nuisance."""
    table = settings.table
    if given is None:
        return [{} for _ in range(n_rep)]
    table.require_memory("external_predictions, unlike a pretrained learner,")
    offered = ["ml_g", "ml_m", "ml_s", *settings.named_learners.keys() & {"riesz"}]
    names = [name for argument in offered for name in settings.nuisance_names(argument)]
    _check_external_predictions(given, [treatment], names, table.n_rows, n_rep)
    arrays = given.get(treatment, {})
    target = settings.study.target
    in_study = table.in_study
    if target.same_population and "ml_s" in arrays and not np.allclose(arrays["ml_s"][in_study], target.labeled_share):
        raise ValueError("same_population=True fixes ml_s at m / N, and external_predictions give others. Drop one.")
    return [
        {
            name: _check_external(name, np.where(in_study, values[:, rep], np.nan).astype(float))
            for name, values in arrays.items()
        }
        for rep in range(n_rep)
    ]


def _check_external(name: str, values: Vector) -> Vector:
    """Return given predictions. NaN is refused later, on the rows that need a value."""
    if infinite := np.count_nonzero(np.isinf(values)):
        raise ValueError(f"external_predictions for {name!r} have {infinite} infinite values. Give finite ones.")
    if name.startswith(("ml_m", "ml_s")) and (outside := np.count_nonzero((values < 0) | (values > 1))):
        raise ValueError(f"external_predictions for {name!r} have {outside} values outside [0, 1]. Give probabilities.")
    return values
