"""A fit as plain data."""

from collections.abc import Mapping
from importlib.metadata import version
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semidml.display.numbers import literal
from semidml.display.plain import plain_data
from semidml.inference.effects import Effects
from semidml.inference.result import Result


def export(result: Result, answer: str, summary: pd.DataFrame, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's ``to_dict()``. A score that hides the arms' means has no ``effects``."""
    fit = result.first
    table = fit.table
    recorded = table.without_external.recorded
    roles = table.roles
    data = {
        "outcome": roles.outcome,
        "event": roles.event,
        "treatment": roles.treatment,
        "levels": table.levels,
        "covariates": list(table.encoder.columns),
        "proxies": roles.proxies,
        "clusters": roles.clusters,
        "strata": roles.strata,
        "blocks": roles.blocks,
        "design": table.design,
        "has_survey_weights": table.is_weighted
        or roles.survey is not None
        or bool(np.any(table.whole.rest.survey != 1)),
        "has_weights": fit.setup.weights is not None,
        "external_predictions": fit.nuisances.external_names,
        "target": fit.target.description,
        "subsample": table.subsample_columns,
        "not_in_target": table.absent_columns,
        "n_labeled": recorded.m,
        "n_outcomes": np.count_nonzero(~np.isnan(recorded.seen.y)),
        "n_unlabeled": recorded.l,
        "n_complete": table.without_external.m,
        "n_external": table.external.table.m if table.external else 0,
    }
    return plain_data(
        {
            "version": version("semidml"),
            "answer": answer,
            "summary": summary,
            "effects": Effects.of(result.means, fit, 0).table(0.95) if fit.score.has_signals else [],
            "data": data,
            "settings": {
                name: value if isinstance(value, str | Real | None) else literal(value)
                for name, value in settings.items()
            },
            "findings": result.findings,
            "warnings": result.warnings,
        }
    )
