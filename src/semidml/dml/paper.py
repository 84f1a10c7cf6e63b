"""What goes into a paper: the baseline table, and the page that holds all results."""

import contextlib
import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from semidml.analyses.baseline import Baseline, describe
from semidml.analyses.comparison import Comparison, Estimators
from semidml.analyses.grouping import factors_of
from semidml.analyses.names import Names
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint, tipping_point
from semidml.data.events import DAY
from semidml.dml.effects import EffectsModel
from semidml.exceptions import hold_warnings
from semidml.fitting import arguments
from semidml.inference.effects import Effects, require_arm_means
from semidml.inference.result import Result, against
from semidml.render.page.assembly import page
from semidml.render.page.contents import LEVEL, TRANSPORT, Confounding, Contents
from semidml.render.page.results import curve_times

#: DoubleML's default scenario.
_SCENARIO = {"cf_y": 0.03, "cf_d": 0.03, "rho": 1.0}


class PaperModel(EffectsModel):
    """Runs the analyses that apply to a fit, and hands them to ``semidml.report.page``."""

    def describe(self) -> Baseline:
        """Return the baseline table: each arm beside the target, under the flow of rows.

        It has means and SDs or counts and percentages, missing values, and standardized mean differences before and
        after weighting. The weights are the first repetition's.

        Returns
        -------
        semidml.report.Baseline

        References
        ----------
        Austin (2009). Balance diagnostics for comparing the distribution of baseline covariates between treatment
        groups in propensity-score matched samples. Statistics in Medicine 28, 3083-3107.
        """
        fit = self._fitted("describe()").first
        return describe(fit, Names.of(fit))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        reference: Hashable | None = None,
        by: Any = None,
        names: Mapping[Any, str] | None = None,
        population: str | None = None,
        unit: str | None = None,
        individuals: bool = False,
    ) -> Path:
        """Write one self-contained HTML page that reads like a results section.

        It has the question, the answer and any warnings; the participants, effects, curves, subgroups and sensitivity
        analyses that apply; and the methods. The diagnostics are folded away.

        Parameters
        ----------
        path : str or path
            It must end in ``.html``. An existing file is replaced.
        reference, by : optional
            As in ``effects``. With no ``by`` the page has no subgroups.
        names : dict, optional
            What to call columns, and levels of the treatment, as in ``{"died": "death", "rx1": "aspirin"}``.
        population : str, optional
            What to call the target, as in ``"adults in Scotland"``.
        unit : str, optional
            That of the outcome or, with ``event_col``, of time.
        individuals : bool, default=False
            If True, the page also shows the most influential rows with their outcomes, and groups of a few people.

        Returns
        -------
        pathlib.Path
        """
        result = self._fitted("report()")
        path = Path(path).expanduser()
        if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
            raise ValueError(f"path={str(path)!r} must name an .html file in a folder that exists.")
        arguments.check_flags(individuals=individuals)
        called = Names.of(result.first, names, population, unit)
        with hold_warnings() as notices:
            contents = self._contents(result.normalised, called, self._base(reference), by, bool(individuals))
        warnings = [*result.warnings, *dict.fromkeys(each.text for each in notices if each.matters)]
        path.write_text(page(replace(contents, warnings=warnings)), encoding="utf-8")
        return path

    def _contents(self, result: Result, names: Names, base: int, by: Any, individuals: bool) -> Contents:
        fit = result.first
        found: dict[str, Any] = {"confounding": list(self._confounding(result, base))}
        if fit.score.has_signals:
            effects = Effects.of(result.means, fit.table, base)
            found["tipping"] = _tipping_points(result, base, names)
        else:
            ((arm, difference),) = against(result, base).items()
            effects = Effects({("difference", fit.table.levels[arm]): difference.inference})
        if by is not None:
            require_arm_means(result, "by")
            found["subgroups"] = Subgroups._from(factors_of(result, by), result, LEVEL, base, names)
        if fit.table.horizon is not None and fit.table.follow_up is not None:
            times = curve_times(fit.table.horizon.time)
            reference = fit.table.levels[base]
            with contextlib.suppress(NotImplementedError):  # given predictions are for the horizon alone
                found["curves"] = self.curves(reference=reference)
                found["risks"] = self.curves(
                    list(times * DAY if fit.table.follow_up.is_duration else times), reference=reference
                )
        return Contents(
            result=result,
            names=names,
            base=base,
            effects=effects.table(LEVEL),
            inferences=list(effects),
            comparisons={
                arm: Comparison._from(Estimators.of(each), LEVEL, each, "", "")
                for arm, each in against(result, base).items()
            },
            diagnostics=self.diagnostics(),
            data=self._dml_data._display(),
            settings=self._setting_texts(),
            individuals=individuals,
            **found,
        )

    def _confounding(self, result: Result, base: int) -> Iterator[Confounding]:
        """Bound each contrast, in the user's own scenario if there is one. A trial needs no bound unless there is."""
        own = self._framework.sensitivity_params
        if self._sensitivity is None or self._table.n_arms == 1 or (result.first.has_known_assignment and own is None):
            return
        scenario = _SCENARIO if own is None else {name: own["input"][name] for name in _SCENARIO}
        contrasts = against(result, base)
        framework = self._framework_of(
            result, [each.estimates[0].contrast for each in contrasts.values()], list(map(str, contrasts))
        )
        # Its intervals are one-sided, so this level meets an end of the page's own.
        at_worst = framework.sensitivity_analysis(**_SCENARIO, level=(1 + LEVEL) / 2).sensitivity_params
        bounds = framework.sensitivity_analysis(**scenario).sensitivity_params["theta"]
        for place, arm in enumerate(contrasts):
            own_bounds = bounds["lower"][place], bounds["upper"][place]
            yield Confounding(arm, at_worst["rv"][place], at_worst["rva"][place], bounds=own_bounds, **scenario)


def _tipping_points(result: Result, base: int, names: Names) -> dict[str, list[TippingPoint]]:
    """Shift the outcomes that are missing, but not those that the design left out at random."""
    fit = result.first
    shifts_unlabeled = {}
    if fit.table.seen.has_missing_outcomes and not fit.nuisances.responses[0].is_known:
        shifts_unlabeled["Missing outcomes in the study"] = False
    if fit.design.stated_beta < 1 and not (fit.design.same_population or fit.nuisances.labeling.is_known):
        shifts_unlabeled[TRANSPORT if names.is_transported else "All rows with no outcome"] = True
    pairs = [list(dict.fromkeys([base, arm])) for arm in against(result, base)]
    return {
        heading: [
            tipping_point(result, arms, None, LEVEL, 0.0 if len(arms) > 1 else np.nan, each, names) for arms in pairs
        ]
        for heading, each in shifts_unlabeled.items()
    }
