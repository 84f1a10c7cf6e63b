"""What a regulator reads."""

import html
import re

import numpy as np
import pytest
from hybrid import REGISTER, TRIAL, fit, timed
from scipy import stats

from semidml import DoubleMLSemiAPOS, Margins

pytestmark = pytest.mark.usefixtures("undrawn")
RIVAL = Margins({"age": (0.3, 0.9), "sex": {"f": 0.45, "m": 0.55}}, n=250)


@pytest.fixture
def text_of(tmp_path):
    def read(model, **options):
        source = model.report(tmp_path / "page.html", **options).read_text("utf-8")
        return " ".join(html.unescape(re.sub(r"<style.*?</style>|<[^>]+>", " ", source, flags=re.DOTALL)).split())

    return read


def test_one_level_holds_throughout(text_of):
    model = fit(timed(TRIAL, 0.3), timed(REGISTER, 0.3), horizon=1.0, borrow="pooled")
    text = text_of(model, level=0.9, by="sex", unit="years")
    assert "95%" not in text
    low, high = model.confint(level=0.9).iloc[0]
    assert f"90% confidence interval {low:.3f} to {high:.3f}" in text
    assert "not assessed" not in text
    for heading in ("External controls", "Drift of the external controls", "Informative censoring", "Li, Miao"):
        assert heading in text
    # The reverse Kaplan-Meier estimate, by SciPy.
    rows = timed(TRIAL, 0.3)
    curve = stats.ecdf(stats.CensoredData.right_censored(rows["y"], rows["status"] == 1)).sf
    assert f"median follow-up was {curve.quantiles[curve.probabilities <= 0.5][0]:.3g} years in the trial" in text


@pytest.mark.parametrize(("margin", "verdict"), [(-0.2, "is shown"), (1.1, "is not shown"), (2.0, "is shown")])
def test_the_margins_sign_says_which_side_is_worse(text_of, margin, verdict):
    model = fit(TRIAL.assign(y=TRIAL["y"].mask(TRIAL.index < 15)), None, ml_g="linear", inference="normal")
    text = text_of(model, margin=margin)
    p = stats.norm.cdf(np.sign(margin) * (model.coef[0] - margin) / model.se[0])
    assert f"{'higher' if margin > 0 else 'lower'} values count as worse" in text
    assert f"non-inferiority {verdict} at the one-sided level of 2.5%" in text
    assert f"(one-sided p {'< 0.001' if p < 0.001 else f'= {p:.3f}'})" in text
    assert re.search(f"interval would (include|lie above|lie below) {margin:g} if", text)


def test_a_margin_may_be_a_ratio_and_an_observational_study_has_e_values(text_of):
    model = fit(TRIAL.assign(y=1 * (TRIAL["y"] > 1)), None, ml_g="linear", ml_m="auto")
    text = text_of(model, margin={"risk ratio": 0.9})
    assert "margin for the risk ratio is 0.9, so lower values" in text and "non-inferiority is shown" in text
    assert f"E-value of the risk ratio is {model.e_values()['E-value'].item():.2f}" in text


def test_the_estimand_is_in_the_users_words_which_stay_text(text_of, tmp_path):
    words = {"Population": "<b>Adults</b>", "intercurrent_events": "Treatment policy"}
    text = text_of(fit(TRIAL, None, ml_g="linear"), estimand=words)
    assert "Population <b>Adults</b> Treatment d = 1, against d = 0 Variable 'y' Intercurrent events Treatment" in text
    assert "<b>" not in (tmp_path / "page.html").read_text("utf-8")


def test_a_skewed_covariate_has_its_median(text_of):
    trial = TRIAL.assign(score=100 * np.exp(TRIAL["score"]))
    model = fit(trial, None, ml_g="linear")
    quartiles = model.describe().quartiles
    assert quartiles.index.tolist() == ["score"]
    np.testing.assert_allclose(quartiles[1].iloc[0], trial.query("d == 1")["score"].quantile([0.25, 0.5, 0.75]))
    assert "{1:.0f} ({0:.0f} to {2:.0f})".format(*quartiles["target"].iloc[0]) in text_of(model)


def test_a_match_shows_every_figure_the_weights_and_the_comparison(text_of):
    model = fit(TRIAL, None, {"unlabeled": RIVAL}, ml_g="linear")
    table = model.versus("difference", 0.4, interval=(0.1, 0.7))
    text = text_of(model, versus=table)
    weights = model.matching_weights
    assert set(re.findall(r"effective sample size of (\d+)", text)) == {f"{150 / np.mean(weights**2):.0f}"}
    assert "Published (n = 250)" in text and re.search(r"age, SD \S+ 0.9 0.9 .*share of m \S+ 55.0% 55.0%", text)
    assert " ".join(f"{value:.2f}" for value in np.quantile(weights, [0, 0.25, 0.5, 0.75, 1])) in text
    assert "published mean difference of 0.4 (95% CI 0.1 to 0.7)" in text
    assert "against the comparator {:.2f} ({:.2f} to {:.2f})".format(*table.iloc[0, [0, 4, 5]]) in text


def test_one_arm_is_adjusted_only_for_what_was_matched(text_of):
    model = fit(TRIAL.query("d == 1"), None, {"unlabeled": RIVAL}, DoubleMLSemiAPOS, ml_g="linear")
    text = text_of(model, versus=model.versus("mean", 1.2, se=0.1))
    assert "adjusted for 2 covariates" in text and "with adjustment for 'age' and 'sex'." in text
    assert "no published figure for 'score'" in text and "In an unanchored indirect comparison" in text


@pytest.mark.parametrize("value", [1.1, 3.2])
def test_one_arms_tipping_point_is_that_of_the_indirect_comparison(text_of, value):
    model = fit(TRIAL.query("d == 1"), None, {"unlabeled": RIVAL}, DoubleMLSemiAPOS, ml_g="linear")
    table = model.versus("mean", value, se=0.3)
    estimate, low, high = table.loc["difference"].iloc[0, [0, 4, 5]]
    text = text_of(model, versus=table)
    assert f"minus the comparator, is {estimate:.2f} (95% CI {low:.2f} to {high:.2f})" in text
    shift = float(re.search(r"would (?:include|lie \w+) 0 if their mean outcome were \w+ by (\d\.\d+)", text)[1])
    assert shift == pytest.approx(min(abs(low), abs(high)), rel=0.06)


def test_the_sensitivity_analyses_say_that_they_are_not_about_a_ratios_margin(text_of):
    trial, register = (rows.assign(y=1 * (rows["y"] > 1)) for rows in (TRIAL, REGISTER))
    model = fit(trial, register, ml_g="linear", borrow="pooled")
    assert "and not that about the margin" in text_of(model, margin={"risk ratio": 0.8})
    assert "and not that about the margin" not in text_of(model, margin=-0.1)
