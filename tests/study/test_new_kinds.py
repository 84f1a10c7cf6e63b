"""A new kind of part is one class. The checks, the analyses and the page take it up with no change of their own."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import finds, semi, study_and_census

from semidml import DoubleMLSemiData
from semidml.findings import Finding
from semidml.fitting import describe
from semidml.scores.sampling import VarianceFormula
from semidml.study.outcomes import Outcome
from semidml.study.stages import Stage
from semidml.study.targets import SecondSample

pytestmark = pytest.mark.filterwarnings("ignore:effects.. leaves out")
STUDY, CENSUS = study_and_census(m=400, l=400)


class Consented(Stage):
    def explains(self, fit):
        return "who consented"

    def checks(self, stakes):
        yield Finding("few_consents", "Few consented.", stake=1.0)

    def assumptions(self, fit, names):
        yield "Consent is ignorable."

    def sensitivity_gap(self):
        return "consents", "some did not consent."


class WithConsent(Outcome):
    stages = (Consented(),)


class Capped(Outcome):
    text = label = "'y' capped at 2"

    def methods(self, fit, names):
        yield "Outcomes were capped at 2."


def capped(table, arguments):
    return replace(table, seen=replace(table.seen, y=np.minimum(table.seen.y, 2))), Capped("y")


class Twice(VarianceFormula):
    def moments(self, values):
        moments = super().moments(values)
        return replace(moments, covariance=4 * moments.covariance)


@dataclass(frozen=True, kw_only=True)
class Older(SecondSample):
    """The census with the older half counted twice, by weights whose error doubles every standard error."""

    description = "the older population"

    def reweighted(self, weights):
        doubled = np.where(np.append(STUDY["age"], CENSUS["age"]) > 0, 2.0, 1.0)
        return doubled / doubled[len(STUDY) :].mean()

    def variance(self, fit, formula):
        return Twice(**vars(formula))

    @property
    def with_fixed_weights(self):
        return SecondSample(**vars(self))


@pytest.mark.usefixtures("undrawn")
def test_an_outcome_that_changes_the_estimand(monkeypatch, tmp_path):
    rows = STUDY.assign(
        z=STUDY["y"] + np.sin(STUDY.index), y=STUDY["y"].mask(STUDY.index % 3 == 0), old=STUDY["age"] > 0
    )

    def fitted(frame):
        return semi(DoubleMLSemiData(frame, "y", "d", list(CENSUS), proxy_cols="z"), refine="balance").fit()

    expected = fitted(rows.assign(y=np.minimum(rows["y"], 2)))
    monkeypatch.setattr(describe, "_outcome", capped)
    model = fitted(rows)
    for analysis in (lambda own: own.effects(by="old"), lambda own: own.tipping_point().table):
        np.testing.assert_array_equal(analysis(model), analysis(expected))
    assert "effect of 'd' on 'y' capped at 2" in repr(model)
    assert "Outcomes were capped at 2." in model.report(tmp_path / "page.html").read_text("utf-8")


@pytest.mark.usefixtures("undrawn")
def test_an_outcome_with_a_further_stage(monkeypatch, tmp_path):
    monkeypatch.setattr(describe, "_outcome", lambda table, arguments: (table, WithConsent("y")))
    with finds("few_consents"):
        model = semi(DoubleMLSemiData(STUDY, "y", "d")).fit()
    page = model.report(tmp_path / "page.html").read_text("utf-8")
    for text in (
        "who was treated and who consented",
        "Consent is ignorable.",
        "Few consented.",
        "analysis for consents",
    ):
        assert text in page
    with pytest.raises(NotImplementedError, match="some did not consent"):
        model.sensitivity_analysis()


def test_a_target_whose_row_weights_have_an_error(monkeypatch, tmp_path):
    data = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS)
    target = Older(m=400, l=400, beta=0.0, labeled_share=0.5, has_drop_outs=False)
    expected = semi(data, weights=target.reweighted(None), inference="normal").fit()
    monkeypatch.setattr(describe, "_target", lambda table, arguments: target)
    model = semi(data, inference="normal").fit()
    for by in (None, lambda rows: rows["score"] > 0):
        own, plain = (fit.effects(by=by).xs("difference", level="measure") for fit in (model, expected))
        np.testing.assert_allclose(own[["coef", "std err"]], plain[["coef", "std err"]] * [1, 2])
    assert "in the older population" in " ".join(repr(model).split())
    CENSUS.to_parquet(tmp_path / "census.parquet")
    with pytest.raises(NotImplementedError, match="needs every row in memory"):
        semi(DoubleMLSemiData(STUDY, "y", "d", unlabeled=tmp_path / "census.parquet")).fit()
