"""The page as a whole, with the parts that are folded away."""

import platform
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd

from semidml._display import Display, Part, Titled, with_interval
from semidml.report import plots
from semidml.report.page import results
from semidml.report.page.answer import answer, question
from semidml.report.page.contents import Contents
from semidml.report.page.html import document, picture
from semidml.report.page.methods import methods

_LIBRARIES = ("semidml", "DoubleML", "scikit-learn", "lightgbm", "numpy", "scipy", "pandas")
#: What a paper calls the rows of ``compare()``.
_ESTIMATORS = {
    "semi-supervised": "main estimate",
    "labeled-only AIPW": "doubly robust, in the rows with a treatment alone",
    "IPW": "inverse probability weighting alone",
    "regression adjustment": "outcome model alone",
    "balanced": "after regression calibration",
}


def page(contents: Contents) -> str:
    """Return the HTML."""
    sections = {
        "Participants": results.participants(contents),
        "Effects" if contents.compared else "Estimate": results.effects(contents),
        "Risks over time": results.curves(contents),
        "Subgroups": results.subgroups(contents),
        "Sensitivity": results.sensitivity(contents),
        "Methods": methods(contents),
    }
    versions = {"Python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}
    folded = {
        "Other estimators": _estimators(contents),
        "Diagnostics": _diagnostics(contents),
        "Data, settings and versions": Display("", [*contents.data.parts, contents.settings, versions]),
    }
    warnings = list(map(contents.shareable, contents.warnings))
    return document(question(contents), answer(contents), warnings, sections, folded)


def _estimators(contents: Contents) -> Display:
    comparison = contents.comparison
    names = contents.names
    table = pd.DataFrame(comparison)
    table = table[table.index.get_level_values(-1).isin(comparison._labels or ())]
    is_target = table["population"] == table["population"].iloc[0]
    cells = pd.DataFrame(
        {
            "Estimate (95% CI)": [with_interval(line) for _, line in table.iterrows()],
            "Is for": np.where(is_target, "the same people", "the study's own rows"),
        },
        table.index,
    )
    if table.index.nlevels > 1:
        arms = dict(zip(contents.fit.table.levels, names.arms, strict=True))
        cells = cells.rename(index=arms, level=0).rename(index=_ESTIMATORS, level=1)
        lead = f"Each arm's {names.measure} by other estimators, as a cross-check."
    else:
        cells = cells.rename(index=_ESTIMATORS)
        lead = (
            f"The {names.of_measure('difference')}, {names.arms[1]} minus {names.arms[0]}, by other estimators, as a "
            "cross-check."
        )
    return Display(f"{lead} Those with no interval have no valid one.", [cells])


def _diagnostics(contents: Contents) -> Display:
    found = contents.diagnostics
    found = replace(found, findings=list(map(contents.shareable, found.findings)), population=contents.names.population)
    pictures: list[Part | Titled] = [
        picture(partial(plots.plot_balance, found), "Standardized mean differences before and after weighting")
    ]
    if (found.overlap.sum(axis=1).gt(0).groupby(level="arm").sum() > 1).any():
        pictures.append(picture(partial(plots.plot_overlap, found), "Each arm's rows and the target, by weight"))
    else:
        pictures.append("Within each arm all weights are about equal, so overlap is complete.")
    tables = [(title, part) for title, part in found._parts(individuals=contents.individuals).items() if len(part)]
    return Display(found._verdict(), [*pictures, *tables])
