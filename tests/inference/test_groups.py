"""A group gets all that the whole fit gets: every stage of the weight, few events, and few units."""

import numpy as np
import pandas as pd
import pytest
from helpers import aalen_johansen, external, semi
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, OverlapWarning, SemiDMLWarning

pytestmark = pytest.mark.filterwarnings("ignore:effects.. leaves out")


def means(table):
    return pd.DataFrame(table).xs("mean", level="measure")


def two_sites(closes=4.0, competing=0.0, **settings):
    """The late site has more events and shorter follow-up, and is no covariate."""
    rng = np.random.default_rng(1)
    late = rng.integers(2, size=2000) == 1
    time = np.ceil(10 * rng.exponential(1 / np.where(late, 0.5, 0.1))) / 10
    leaves = np.where(late, rng.uniform(0, closes, 2000), rng.uniform(3, 9, 2000)).round(1) + 0.01
    status = (time < leaves) * (1 + (rng.random(2000) < competing))
    rows = pd.DataFrame({"x": rng.normal(size=2000), "late": late, "d": np.arange(2000) % 2, "status": status})
    rows["time"] = np.minimum(time, leaves)
    data = DoubleMLSemiData(rows, "time", "d", ["x"], event_col="status", event=1, censored=0)
    learners = {"ml_g": DummyClassifier(), "ml_c": DummyClassifier(), "n_folds": 2}
    return rows, DoubleMLSemiIRM(data, ml_m=0.5, horizon=3, random_state=0, **learners | settings).fit()


@pytest.mark.parametrize("competing", [0.0, 0.3])
def test_a_site_with_its_own_censoring_gets_its_aalen_johansen_risk(competing):
    rows, model = two_sites(competing=competing)
    expected = [
        aalen_johansen(own["time"].to_numpy(), own["status"].to_numpy(), 3) for _, own in rows.groupby(["late", "d"])
    ]
    risks, errors = np.transpose(expected)
    table = means(model.effects(by="late"))
    assert_allclose((table["coef"] - risks) / errors, 0, atol=0.3)  # each fold has hazards of its own
    assert_allclose(table["std err"], errors, rtol=0.1)
    assert_allclose(model.gate("late").coef, np.diff(table["coef"])[::2])


def test_a_site_that_closed_before_the_horizon_has_no_estimate():
    model = two_sites(closes=2.0)[1]
    with pytest.warns(OverlapWarning, match="late = True"):
        table = model.effects(by="late")
    with pytest.warns(OverlapWarning, match="ends before the horizon"):
        assert np.isnan(model.gate("late").coef).tolist() == [False, True]
    assert means(table)["coef"].isna().tolist() == [False, False, True, True]
    assert "no outcome at the horizon" in " ".join(repr(table).split())


@pytest.mark.parametrize("proxy_cols", [None, "proxy"])
def test_a_site_that_loses_more_outcomes_gets_its_own_mean(proxy_cols):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=2000), "site": np.arange(2000) // 1000, "d": np.arange(2000) % 2})
    rows["proxy"] = rng.normal(size=2000)
    y = 3 * rows["site"] + 0.2 * rng.normal(size=2000)
    rows["y"] = y.where(rng.random(2000) < np.where(rows["site"], 0.3, 0.8))
    data = DoubleMLSemiData(rows.drop(columns=[] if proxy_cols else "proxy"), "y", "d", ["x"], proxy_cols=proxy_cols)
    table = means(semi(data, DummyRegressor(), 0.5, n_folds=2).fit().effects(by="site"))
    assert_allclose(table["coef"], [0, 0, 3, 3], atol=0.05)
    assert (table["std err"] < 0.03).all()


def test_a_restricted_mean_with_no_events_has_the_binomial_limit():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"low": np.arange(400) // 300, "d": np.arange(400) % 2})
    rows["time"] = np.where(rows["low"], 9.0, rng.exponential(2, 400))
    data = DoubleMLSemiData(rows.assign(event=rows["time"] < 9), "time", "d", ["low"], event_col="event")
    table = DoubleMLSemiIRM(data, ml_m=0.5, horizon=2, measure="rmst", random_state=0).fit().effects(by="low")
    exact = 2 * (1 - stats.binomtest(0, 50).proportion_ci().high)
    assert_allclose(means(table).loc[1].iloc[:, -2:], [[exact, 2]] * 2, atol=0.03)


def test_a_shifted_restricted_mean_carries_its_limits_along():
    rows = pd.DataFrame({"x": np.sin(np.arange(200)), "d": np.arange(200) % 2, "event": 1.0 * (np.arange(200) < 12)})
    rows["time"] = np.where(rows["event"], 0.1 + np.arange(200) / 20, 2.0)
    rows.loc[160:, ["time", "event"]] = np.nan
    data = DoubleMLSemiData(rows, "time", "d", ["x"], event_col="event")
    model = DoubleMLSemiIRM(data, ml_m=0.5, ml_r=0.8, horizon=1, measure="rmst", n_folds=2, random_state=0).fit()
    table = model.tipping_point([(0, 0), (0, 1), (2, 0)]).table
    assert ((table["2.5 %"] < table["coef"]) & (table["coef"] < table["97.5 %"])).all()
    assert_allclose(table.iloc[0], model.summary.iloc[0])


def test_gate_has_the_limits_for_rare_events():
    rows = pd.DataFrame({"g": np.arange(400) // 200, "d": np.arange(400) % 2, "y": 1.0 * (np.arange(400) < 60)})
    model = semi(DoubleMLSemiData(rows, "y", "d"), ml_m=0.5).fit()
    exact = stats.binomtest(0, 100).proportion_ci().high
    for table in (model.gate("g").confint(), model.gate(pd.get_dummies(rows["g"])).confint()):
        assert_allclose(table.iloc[1, [0, 2]], [-exact, exact], atol=1e-6)
    interaction = model.cate("g").confint().iloc[1]  # it is of four risks
    assert np.ptp(interaction) > np.ptp(model.gate("g").confint().iloc[0])


@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@pytest.mark.parametrize("refine", [None, "tmle"])
def test_an_arm_with_no_events_has_sensitivity_limits_near_its_own(refine):
    rows = survey(0, 6).assign(y=lambda rows: 1.0 * (rows.index % 4 == 0) * (1 - rows["d"]))
    data = DoubleMLSemiData(rows, "y", "d", ["x"])
    model = DoubleMLSemiAPOS(data, ml_m=0.5, refine=refine, n_folds=2, random_state=0).fit()
    bounds = model.sensitivity_analysis(level=0.975).sensitivity_params
    own, bias = model.confint().iloc[1, 1], bounds["theta"]["upper"][1] - model.coef[1]
    assert own + bias <= bounds["ci"]["upper"][1] < 1.2 * (own + bias)
    assert bounds["ci"]["lower"][1] < bounds["theta"]["lower"][1]


def survey(seed, strata):
    rng = np.random.default_rng(seed)
    unit = np.arange(40 * strata) // 20
    rows = pd.DataFrame({"stratum": unit // 2, "psu": unit % 2, "x": rng.normal(size=len(unit))})
    rows["x"] += rng.normal(size=2 * strata)[unit]
    rows = rows.assign(group=rng.integers(6, size=len(unit)), d=rng.integers(2, size=len(unit)))
    return rows.assign(y=rows["d"] * rows["x"] + 0.3 * rng.normal(size=len(unit)), region=1 * (rows["stratum"] < 3))


DESIGN = {"strata_cols": "stratum", "cluster_cols": "psu"}


def test_a_region_of_a_target_survey_has_the_degrees_of_freedom_of_its_own_strata():
    study = survey(0, 30).drop(columns=["stratum", "psu"]).assign(region=np.arange(1200) % 2)
    data = DoubleMLSemiData(
        study, "y", "d", ["x", "region"], unlabeled=survey(1, 15).drop(columns=["y", "d"]), **DESIGN
    )
    model = semi(data, ml_m=0.5)
    line = model.fit().gate("region").summary.loc["Group_1"]
    assert np.ptp(line.iloc[-2:]) / (2 * line["std err"]) == pytest.approx(stats.t.ppf(0.975, 3), rel=0.05)


def test_with_more_groups_than_degrees_of_freedom_there_is_no_test():
    rows = survey(0, 4)
    model = semi(DoubleMLSemiData(rows, "y", "d", ["x", "group"], **DESIGN), ml_m=0.5, n_folds=2).fit()
    table = model.effects(by="group")
    assert table.heterogeneity.empty and "too few degrees of freedom" in " ".join(repr(table).split())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
def test_the_test_of_heterogeneity_keeps_its_size_in_a_survey():
    def p_value(seed):
        data = DoubleMLSemiData(survey(seed, 12), "y", "d", ["x", "group"], **DESIGN)
        return semi(data, ml_m=0.5, n_folds=2).fit().effects(by="group").heterogeneity["p-value"].iloc[0]

    assert np.mean([p_value(seed) < 0.05 for seed in range(150)]) <= 0.08


@pytest.mark.parametrize("n_rep", [1, 2])
def test_a_group_with_one_outcome_in_an_arm_has_no_p_value(n_rep):
    rows = survey(0, 6).assign(y=lambda rows: np.exp(rows["y"]))
    rows["few"] = rows.index.isin([rows.index[rows["d"] == 1][0], *rows.index[rows["d"] == 0][:8]])
    model = semi(DoubleMLSemiData(rows, "y", "d", ["x", "few"]), ml_m=0.5, n_folds=2, n_rep=n_rep).fit()
    with pytest.warns(OverlapWarning):
        line = model.gate("few").summary.iloc[1]
    assert line.isna().tolist() == [False] + [True] * 5


def test_a_group_that_the_bounded_sample_missed_has_limits(monkeypatch):
    monkeypatch.setattr("semidml.data.scan.SAMPLE_RATIO", 0)
    monkeypatch.setattr("semidml.data.scan.SAMPLE_ROWS", 200)
    rows, census = survey(0, 10), survey(1, 100)[["x"]].assign(region=lambda rows: 1 * (rows.index < 3))
    census.loc[:2, "x"] = [-2, 0, 2]
    data = DoubleMLSemiData(rows.assign(y=100 * rows["y"]), "y", "d", ["x", "region"], unlabeled=census)
    model = semi(data, ml_m=0.5, same_population=True, n_folds=2)
    with pytest.warns(SemiDMLWarning):  # the samples differ in the region
        model.fit()
    assert not model.result.first.sample.frame["region"].any()
    with pytest.warns(SemiDMLWarning, match="hold no unlabeled rows"):
        assert model.gate("region").summary.notna().all(axis=None)


def test_the_order_of_two_cluster_variables_does_not_matter():
    rows = survey(0, 8).assign(even=np.arange(320) % 16, uneven=np.maximum(np.arange(320) // 10 - 16, 0))
    zeros = external(ml_g0=np.zeros(320), ml_g1=np.zeros(320))
    df = []
    for order in (["even", "uneven"], ["uneven", "even"]):
        model = semi(DoubleMLSemiData(rows, "y", "d", ["x"], cluster_cols=order), ml_m=0.5, n_folds=2)
        df.append(model.fit(external_predictions=zeros).result.inference.reps[0].reference.df.item())
        with pytest.warns(OverlapWarning, match="that few clusters"):
            model.gate((rows["uneven"] == 0).to_frame())
    assert df[0] == pytest.approx(df[1], rel=0.1) and df[0] < 5


def test_a_projections_limits_do_not_depend_on_how_its_basis_is_coded():
    rows = survey(0, 6).assign(y=lambda rows: np.exp(rows["y"] / 2))
    model = semi(DoubleMLSemiData(rows, "y", "d", ["x", "group"]), ml_m=0.5, n_folds=2).fit()
    basis = rows[["x", "group"]].assign(one=1.0)
    recoded = basis.assign(x=3 * basis["x"] + 50, group=basis["group"] - basis["x"])
    assert_allclose(*(model.cate(each).confint(each[:9]) for each in (basis, recoded)), rtol=1e-6)
