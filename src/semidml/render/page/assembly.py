"""The page as a whole, with the parts that are folded away."""

import platform
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import pandas as pd

from semidml.analyses.baseline import describe
from semidml.display.numbers import with_interval
from semidml.display.parts import Display, Part, Titled, template
from semidml.display.prose import sentence_case
from semidml.render import plots
from semidml.render.drawing import picture
from semidml.render.page import comparisons, results
from semidml.render.page.answer import answer, estimand, question
from semidml.render.page.contents import Contents
from semidml.render.page.methods import methods

_LIBRARIES = ("semidml", "DoubleML", "scikit-learn", "lightgbm", "numpy", "scipy", "pandas")
#: What a paper calls the rows of ``compare()``.
_ESTIMATORS = {
    "semi-supervised": "main estimate",
    "labeled-only AIPW": "doubly robust, from the study's own rows",
    "IPW": "inverse probability weighting alone",
    "regression adjustment": "outcome model alone",
    "balanced": "after augmented balancing",
}


def page(contents: Contents) -> str:
    """Return the HTML."""
    baseline = describe(contents.fit, contents.names)
    sections = {
        "Estimand": estimand(contents),
        "Participants": results.participants(contents, baseline),
        "Match to the published figures": comparisons.match(contents),
        "Effects" if contents.compared else "Estimate": results.effects(contents),
        "External controls": comparisons.external_controls(contents),
        "Indirect comparison": comparisons.indirect(contents),
        "Risks over time": results.curves(contents),
        "Subgroups": results.subgroups(contents),
        "Sensitivity": results.sensitivity(contents),
        "Checks": results.checks(contents, baseline),
        "Methods": methods(contents),
    }
    versions = {"Python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}
    folded = {
        "Other estimators": _estimators(contents),
        "Diagnostics": _diagnostics(contents),
        "Data, settings and versions": Display("", [*contents.data.parts, contents.settings, versions]),
    }
    warnings = [contents.shareable(warning.message) for warning in contents.warnings]
    return template("render/page/page.html").render(
        question=question(contents),
        answer=answer(contents),
        warnings=Display("", [("Warnings", warnings)]) if warnings else None,
        sections=sections,
        folded=folded,
    )


def _estimators(contents: Contents) -> Display:
    names = contents.names
    columns = {}
    for arm, comparison in contents.comparisons.items():
        lines = pd.DataFrame(comparison).loc[list(comparison._labels or ())]
        lines["std err"] = lines["std err"].fillna(lines["std err"].iloc[0])  # for the rounding
        heading = sentence_case(names.of_arm("difference" if contents.compared else "mean", arm))
        columns[contents.heading(heading)] = pd.Series({name: with_interval(line) for name, line in lines.iterrows()})
    lead = "These are cross-checks. Those with no confidence interval have no valid one."
    return Display(lead, [pd.DataFrame(columns).fillna("").rename(index=_ESTIMATORS)])


def _diagnostics(contents: Contents) -> Display:
    found = contents.diagnostics
    found = replace(found, findings=[], margins=found.margins[:0], population=contents.names.people)
    pictures: list[Part | Titled] = [
        picture(partial(plots.plot_balance, found), "Standardized mean differences before and after weighting")
    ]
    if (found.overlap.sum(axis=1).gt(0).groupby(level="arm").sum() > 1).any():
        pictures.append(picture(partial(plots.plot_overlap, found), "Each arm's rows and the target, by weight"))
    else:
        pictures.append("Before balancing, all weights within an arm are about equal, so there is no overlap to plot.")
    tables = [(title, part) for title, part in found._parts(individuals=contents.individuals).items() if len(part)]
    return Display("", [*pictures, *tables])
