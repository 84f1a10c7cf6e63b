import numpy as np
import pytest
from helpers import assert_same, finds, result, semi, study_and_census
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM, OverlapWarning, SemiDMLWarning
from semidml.datasets import make_one_sample, make_two_sample
from semidml.report import plot_balance, plot_comparison, plot_overlap, plot_plan

SIM = make_two_sample(2000, 6000, mean_shift=0.5, random_state=0)
VAR_TAU = 1.5**2 + 2 * 0.75**2 + 0.75**2
NOISE = 2 + 2 * np.exp((0.5**2 + 0.4**2) / 2)  # E[1 / e + 1 / (1 - e)]


def oracle(sim, **settings):
    return semi(sim.data, **settings).fit(external_predictions=sim.external_predictions())


def test_compare_equals_the_textbook_estimators():
    model = oracle(SIM)
    table = model.compare(level=0.9)[:4]
    g0, g1, e, s = (values[:2000] for values in SIM.nuisances.values())
    y, d, odds = SIM.frame["y"], SIM.frame["d"], (1 - s) / s
    aipw = g1 - g0 + d * (y - g1) / e - (1 - d) * (y - g0) / (1 - e)
    ipw = np.average(y, weights=d * odds / e) - np.average(y, weights=(1 - d) * odds / (1 - e))
    regression = (SIM.nuisances["ml_g1"] - SIM.nuisances["ml_g0"])[2000:].mean()
    assert_allclose(table["coef"], [model.coef[0], aipw.mean(), ipw, regression])
    assert_allclose(table["std err"], [model.se[0], aipw.std(ddof=0) / np.sqrt(2000), np.nan, np.nan])
    assert_allclose(table.iloc[0, 2:4].astype(float), model.confint(level=0.9).iloc[0])
    plain = np.sum(odds * y * (d / e - (1 - d) / (1 - e))) / 6000
    assert model.compare().loc["plain IPW", "coef"] == pytest.approx(plain)
    assert table["95.0 %"].isna().tolist() == [False, False, True, True]
    assert ["unlabeled" in words for words in table["population"]] == [True, False, True, True]


@pytest.mark.parametrize("score", ["ATE", "ATT"])
def test_with_no_unlabeled_rows_there_is_nothing_to_gain(score):
    model = semi(DoubleMLSemiData(SIM.frame, "y", "d"), score=score).fit()
    assert_allclose(model.compare().iloc[1, :2].astype(float), result(model))
    assert model.efficiency().equivalent_labeled_rows == pytest.approx(2000)


def test_aipw_without_a_propensity_model():
    model = DoubleMLSemiIRM(SIM.data, LinearRegression(), None, beta=0.0, riesz="kl", random_state=0).fit()
    aipw = model.compare().loc["labeled-only AIPW"]
    assert abs(aipw["coef"] - 1) < 3 * aipw["std err"]


def test_efficiency_equals_the_closed_forms():
    report = oracle(make_two_sample(40_000, 160_000, random_state=0), beta=None).efficiency()
    assert report.outcome_noise == pytest.approx(NOISE / 40_000, rel=0.04)
    assert report.covariate_averaging == pytest.approx(VAR_TAU / 200_000, rel=0.04)
    assert report.bound == pytest.approx(report.variance, rel=0.01)
    assert (report.gain, report.measured_gain) == pytest.approx([4 * VAR_TAU / 200_000] * 2, rel=0.06)
    assert report.se_limit == pytest.approx(np.sqrt((NOISE + 0.04 * VAR_TAU) / 40_000), rel=0.02)
    assert report.equivalent_labeled_rows == pytest.approx(40_000 * (NOISE + VAR_TAU) / (NOISE + VAR_TAU / 5), rel=0.04)
    assert "unlimited unlabeled rows" in str(report)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
def test_plan_predicts_a_study_of_other_sizes(score, design):
    def study(m, l):
        if design == "one-sample":
            return oracle(make_one_sample(m + l, m / (m + l), random_state=0), score=score)
        return oracle(make_two_sample(m, l, mean_shift=0.3, random_state=0), score=score, beta=0.2)

    pilot = study(20_000, 10_000)
    assert pilot.plan(m=pilot._dml_data.n_labeled).table["se"].item() == pytest.approx(pilot.se[0])
    assert pilot.plan(10_000, 80_000).table["se"].item() == pytest.approx(study(10_000, 80_000).se[0], rel=0.05)


def test_cheapest_plan_beats_a_grid_search():
    model = oracle(SIM)
    costs = {"cost_labeled": 50, "cost_unlabeled": 1, "level": 0.9}
    best = model.plan(width=0.15, **costs).cheapest
    assert best["width"] == pytest.approx(2 * norm.ppf(0.95) * best["se"]) and best["width"] <= 0.15
    grid = model.plan(np.arange(1000, 8000, 20), np.arange(1000, 60_000, 200), **costs).table
    assert best["cost"] == pytest.approx(grid["cost"][grid["width"] <= 0.15].min(), rel=0.005)
    with pytest.raises(ValueError, match="cost_labeled must be positive"):
        model.plan(width=0.15, cost_labeled=0, cost_unlabeled=1)


@pytest.mark.parametrize(
    "given", [{}, {"l": 900}, {"m": 9000, "cost_unlabeled": 1}, {"l": [900, 5000], "cost_unlabeled": 1}]
)
def test_plan_keeps_given_sizes_and_finds_the_fewest_of_the_other(given):
    model = oracle(SIM)
    best = model.plan(width=0.3, **given).cheapest
    fixed, free = ("m", "l") if "m" in given else ("l", "m")
    assert best[fixed] in np.atleast_1d(given.get(fixed, 6000))
    widths = model.plan(**{fixed: best[fixed], free: [best[free] - 1, best[free]]}).table["width"]
    assert widths[0] > 0.3 >= widths[1]


def test_plan_says_when_the_given_sizes_cannot_reach_the_width():
    with pytest.warns(SemiDMLWarning, match="cannot reach a width of 0.01"):
        assert oracle(SIM).plan(m=100, width=0.01).cheapest is None


def test_plan_never_changes_the_target():
    selected = oracle(make_one_sample(4000, 0.25, selection=0.5, random_state=0))
    plan = selected.plan(width=0.1, cost_unlabeled=100)
    assert plan.cheapest["l"] / plan.cheapest["m"] == pytest.approx(4000 / selected._dml_data.n_labeled - 1, rel=0.001)
    flat = oracle(make_two_sample(heterogeneity=0, random_state=0))
    assert flat.plan(width=0.1, cost_unlabeled=100).cheapest["l"] > 0
    assert flat.plan(l=0).table["se"].item() == np.inf


@pytest.mark.parametrize("n_rep", [1, 4])
@pytest.mark.parametrize("cluster_cols", [None, "village"])
def test_the_reports_agree_with_each_other(n_rep, cluster_cols):
    study, census = study_and_census(m=400, l=800)
    study["y"] += study["d"] * np.random.default_rng(0).normal(size=40)[study.index % 40]
    frames = study.assign(village=study.index % 40), census.assign(village=100 + census.index % 200)
    data = DoubleMLSemiData(frames[0], "y", "d", list(census), unlabeled=frames[1], cluster_cols=cluster_cols)
    model = semi(data, n_rep=n_rep).fit()
    ours, aipw = model.compare()["std err"].iloc[:2]
    report = model.efficiency()
    assert_allclose([ours, report.variance**0.5, model.plan(400, 800).table["se"].item()], model.se[0])
    assert_allclose(
        [report.measured_gain, report.equivalent_labeled_rows], [aipw**2 - ours**2, 400 * (aipw / ours) ** 2]
    )


def test_diagnostics_equal_their_definitions():
    report = oracle(SIM).diagnostics()
    _, _, e, s = (values[:2000] for values in SIM.nuisances.values())
    control = SIM.frame["d"] == 0
    weights, x1, target = ((1 - s) / s / (1 - e))[control], SIM.frame["x1"][control], SIM.unlabeled["x1"]
    assert report.arms.loc["control", "effective rows"] == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert report.largest_weights.index[0] == x1.index[weights.argmax()]
    gaps = (np.array([x1.mean(), np.average(x1, weights=weights)]) - target.mean()) / target.std()
    assert_allclose(report.balance.loc["x1", ["control before", "control after"]], gaps)
    assert report.outside_support == 0 and "effective rows" in str(report)


def test_failed_support_is_reported():
    data = DoubleMLSemiData(SIM.frame[SIM.frame["x1"] < 0.5], "y", "d", unlabeled=SIM.unlabeled)
    with pytest.warns(OverlapWarning) as caught:
        model = semi(data, ml_s=None).fit()
    assert any("Positivity violation" in str(each.message) and "'x1' outside" in str(each.message) for each in caught)
    assert model.diagnostics().outside_support == pytest.approx(0.5, abs=0.03)
    # The labeled population needs no support from them.
    with finds("unused_argument"):
        assert_same(semi(data, beta=1.0).fit(), semi(data, beta=1.0, ml_s="kl").fit())


def test_plots_show_the_reported_numbers():
    model = oracle(SIM)
    table, report, plan = model.compare(), model.diagnostics(), model.plan(width=0.2, cost_unlabeled=0.01)
    assert_allclose(plot_comparison(table).lines[0].get_xdata(), model.confint().iloc[0])
    assert plot_balance(report, most=2).get_yticklabels()[-1].get_text() == "x1"
    assert [len(ax.collections) for ax in plot_overlap(report)] == [2, 2]
    assert_allclose(plot_plan(plan).lines[0].get_ydata(), plan.table.query("m == 2000")["width"])
