"""Several outcomes in one table, with confidence intervals that hold for all of them at once."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Matrix, Vector
from semidml.analyses.limits import limits_note
from semidml.crossfit.result import FitResult
from semidml.display.estimates import Estimates
from semidml.inference.reference import two_sided
from semidml.inference.repeated import summary_names
from semidml.inference.result import Result, against
from semidml.inference.value import joint_quantile, largest_deviations


def joint_effects(
    models: Mapping[Hashable, Any], level: float = 0.95, reference: Hashable | None = None
) -> pd.DataFrame:
    """Tabulate the differences for several outcomes, with simultaneous confidence intervals.

    The critical value is that of the largest statistic (sup-t), under the estimates' correlation. It allows for
    clusters, strata, weights and margins. With streamed rows the outcomes count as independent, which errs on the
    wide side.

    Parameters
    ----------
    models : dict
        A fitted model by the name of its outcome. All must have the same rows in the same order, and one design.
    level : float, default=0.95
    reference : level of the treatment, optional
        As in ``effects``.

    Returns
    -------
    DataFrame
        The columns of ``summary``, by ``(outcome, arm)``. The p-values are adjusted to agree with the intervals.

    References
    ----------
    Montiel Olea and Plagborg-Møller (2017). Simultaneous confidence bands: theoretical comparisons and suggestions for
    practice. Working paper.
    """
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(hasattr(model, "_question_of") for model in models.values())
    ):
        raise TypeError("models must hold semidml models. Give a dict of them by the name of the outcome.")
    results: dict[tuple[Hashable, Hashable], Result] = {}
    for name, model in models.items():
        result, level, base = model._question_of("joint_effects()", level, reference)
        results |= {
            (name, result.first.table.levels[arm]): effect for arm, effect in against(result.normalised, base).items()
        }
    first = next(iter(results.values()))
    for (name, _), result in results.items():
        if not _have_one_design(first.first, result.first):
            raise ValueError(
                f"The model of {name!r} differs from the first in its rows, treatments, clusters, strata, blocks or "
                "margins, so their correlation is unknown. Fit all on one table, and leave a missing outcome empty."
            )
    deviations = largest_deviations(_covariance(list(results.values())))
    z = joint_quantile(deviations, level)
    inferences = [result.inference for result in results.values()]
    lines = [
        np.hstack(
            [
                own.estimate,
                own.se,
                own.tests()[0],
                _adjusted(own.normal_scores().item(), deviations, len(results)),
                *own.limits(z),
            ]
        )
        for own in inferences
    ]
    table = pd.DataFrame(lines, pd.MultiIndex.from_tuples(results, names=["outcome", "arm"]), summary_names(level))
    verdict = (
        f"These {len(table)} confidence intervals hold all at once with {100 * level:g}% confidence, and the p-values "
        f"are adjusted to agree. {limits_note(inferences)}"
    ).strip()
    return Estimates.of(table, verdict, "")


def _have_one_design(one: FitResult, other: FitResult) -> bool:
    def traits(fit: FitResult) -> list[Any]:
        table = fit.table.recorded
        strata = table.strata and table.strata.of_unit
        sizes = [table.n_rows, fit.target.two_sample]
        treatments = table.scatter(np.array(table.all_levels, dtype=object)[table.seen.d.astype(int)], None, None)
        of_target = fit.target.error_sources(in_both)
        design = table.clusters, strata, table.blocks
        return [sizes, len(of_target), table.index, treatments[in_both], *design, *of_target]

    if len(one.table.index) != len(other.table.index):
        return False
    in_both = one.table.in_study & other.table.in_study  # each may be of another part of one survey
    return all(np.array_equal(*pair) for pair in zip(traits(one), traits(other), strict=True))


def _covariance(results: list[Result]) -> Matrix:
    """Return that of the estimates, from each row's mean influence over the repetitions."""
    if any(result.first.table.stream is not None for result in results):
        return np.eye(len(results))
    influence = np.transpose(
        [np.mean([estimate.whole_influence() for estimate in result.estimates], axis=0) for result in results]
    )
    covariance = results[0].first.variance.covariance(influence)
    # An estimate with few events has limits of another kind, which that correlation does not describe.
    is_normal = np.array([not result.inference.has_few_events.any() and result.se > 0 for result in results])
    return np.where(np.outer(is_normal, is_normal), covariance, np.eye(len(results)))


def _adjusted(score: float, deviations: Vector, count: int) -> float:
    """Return how often the largest normal score passes this one. Past the draws, Bonferroni's bound is near exact."""
    alone = float(two_sided(score))
    drawn = np.mean(deviations >= abs(score)) or count * alone
    return float(np.clip(drawn, alone, min(count * alone, 1)))
