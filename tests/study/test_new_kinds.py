"""A new kind of part is one class. The checks, the analyses and the page take it up with no change of their own."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import finds, semi, study_and_census

from semidml import DoubleMLSemiData
from semidml.findings import Finding
from semidml.fitting import describe
from semidml.study.outcomes import Outcome
from semidml.study.stages import Stage
from semidml.study.targets import SecondSample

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


@dataclass(frozen=True, kw_only=True)
class Doubled(SecondSample):
    """The labeled rows, of which those above the mean age count twice."""

    description = "the older population"

    def reweighted(self, weights):
        doubled = np.where(STUDY["age"] > 0, 2.0, 1.0)
        return doubled / doubled.mean()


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


def test_a_target_with_row_weights_of_its_own(monkeypatch):
    data = DoubleMLSemiData(STUDY, "y", "d")
    target = Doubled(m=400, l=0, beta=1.0, labeled_share=1.0, has_drop_outs=False)
    expected = semi(data, weights=target.reweighted(None), refine="balance").fit()
    monkeypatch.setattr(describe, "_target", lambda table, arguments: target)
    model = semi(data, refine="balance").fit()
    np.testing.assert_allclose(model.effects(), expected.effects())
    assert "in the older population" in " ".join(repr(model).split())
