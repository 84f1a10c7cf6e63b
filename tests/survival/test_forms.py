"""Follow-up as trials hold it, and what is shown of it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same, codes, warned, warnings_of
from matplotlib import pyplot
from numpy.testing import assert_allclose
from study_references import real_data

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.report import plot_curves

ROWS = real_data("gbsg")[0][["time", "status", "d", "nodes", "pgr"]]
DAYS = pd.to_timedelta(ROWS["time"], unit="D")
YEARS = pd.Timedelta(days=1500)


def fit(rows=ROWS, horizon=1500, event_col="status", measure="risk", kind=DoubleMLSemiIRM, **levels):
    data = DoubleMLSemiData(rows, "time", "d", event_col=event_col, **levels)
    return kind(data, horizon=horizon, measure=measure, n_folds=2, random_state=0).fit()


@pytest.fixture(scope="module")
def plain():
    return fit()


words = ROWS["status"].map({0: "alive", 1: "dead"})
reasons = np.where(ROWS["status"], 0, 1 + ROWS.index % 3)
FORMS = {
    "booleans": (ROWS.assign(status=ROWS["status"] == 1), {}),
    "text of numbers": (ROWS.astype({"status": int}).astype({"status": str, "time": str}), {}),
    "nullable": (ROWS.astype({"status": "Int8", "time": "Int64"}), {}),
    "R's status, by its event": (ROWS.assign(status=ROWS["status"] + 1), {"event": 2}),
    "R's status, by its censoring": (ROWS.assign(status=ROWS["status"] + 1), {"censored": 1}),
    "words": (ROWS.assign(status=words.astype("category")), {"event": "dead"}),
    "CNSR": (ROWS.drop(columns="status").assign(CNSR=1 - ROWS["status"]), {"event_col": "CNSR", "censored": 1}),
    "CNSR with reasons": (ROWS.assign(status=reasons), {"event": 0, "censored": [1, 2, 3]}),
    "a composite event": (ROWS.assign(status=ROWS["status"] * (1 + ROWS.index % 2)), {"event": [1, 2], "censored": 0}),
    "timedeltas": (ROWS.assign(time=DAYS), {"horizon": YEARS}),
    "Python's timedeltas": (ROWS.assign(time=DAYS.astype(object)), {"horizon": datetime.timedelta(1500)}),
    "Polars durations": (pl.from_pandas(ROWS.assign(time=DAYS)), {"horizon": np.timedelta64(1500, "D")}),
    "follow-up that ends on the horizon": (
        ROWS.assign(time=ROWS["time"].clip(upper=1500), status=ROWS["status"] * (ROWS["time"] <= 1500)),
        {},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(plain, form):
    rows, settings = FORMS[form]
    assert_same(fit(rows, **settings), plain)


def test_arrays_give_it_too(plain):
    arrays = (ROWS[names].to_numpy() for names in (["nodes", "pgr"], "time", "d"))
    data = DoubleMLSemiData.from_arrays(*arrays, event_col=ROWS["status"].to_numpy())
    assert_same(DoubleMLSemiIRM(data, horizon=1500, n_folds=2, random_state=0).fit(), plain)


@pytest.mark.parametrize("name", ["CNSR", "cens", "is_censored", "alive", "survived"])
def test_a_name_that_speaks_of_censoring_is_never_guessed(name):
    with pytest.raises(ValueError, match="not certain which is the event"):
        DoubleMLSemiData(ROWS.rename(columns={"status": name}), "time", "d", event_col=name)


def test_durations_come_back_as_durations(plain):
    model = fit(ROWS.assign(time=DAYS), YEARS)
    times = pd.to_timedelta([365.25, 1000], unit="D")
    curves = model.curves(times)
    assert curves.at_risk.index.equals(times) and curves.index.unique("time").equals(times)
    assert_allclose(curves, plain.curves([1000, 365.25]))
    assert "1,500 days" in repr(model)
    assert plot_curves(curves)[0].lines[0].get_xdata().tolist() == [365.25, 1000]
    pyplot.close("all")


def test_events_at_time_0_count():
    rows = ROWS.assign(time=ROWS["time"].mask(ROWS.index % 5 == 0, 0))
    at_start = fit(rows).curves(0).loc["risk"]
    shares = ((rows["time"] == 0) & (rows["status"] == 1)).groupby(rows["d"]).mean()
    assert (abs(at_start["coef"] - shares.to_numpy()) < at_start["std err"]).all()


def test_a_horizon_after_everyones_event_is_a_risk_of_1():
    rows = ROWS[ROWS["status"] == 1]
    model = []
    assert len(warnings_of(lambda: model.append(fit(rows, 5000, kind=DoubleMLSemiAPOS)))) == 1
    assert_allclose(model[0].coef, 1, atol=0.005)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_an_arm_with_no_events_gets_an_upper_limit(measure):
    rows = ROWS.assign(status=ROWS["status"] * (1 - ROWS["d"]))
    model = fit(rows, measure=measure)
    assert "The treated arm has no events" in " ".join(model.diagnostics().findings)
    assert np.ptp(model.result.means.interval(0.95)[1]) > 3 / 246
    last = model.curves().loc["risk", 1].iloc[-1]
    assert last["coef"] == 0 and 3 / 246 < last["97.5 %"] < 0.1


def test_times_that_are_missing_at_random_are_missing_outcomes(plain):
    model = fit(ROWS.assign(time=ROWS["time"].mask(ROWS.index % 4 == 0)))
    assert "172 have a missing outcome" in str(model)
    assert abs(model.coef[0] - plain.coef[0]) < plain.se[0]


def test_case_cohort_labels_are_noticed():
    is_labeled = (ROWS["status"] == 1) | (ROWS.index % 4 == 0)
    found = warned(lambda: fit(ROWS.assign(d=ROWS["d"].where(is_labeled))))
    assert codes(found) == ["unused_outcomes"]
    assert not warnings_of(lambda: fit(ROWS.assign(d=ROWS["d"].where(ROWS.index % 2 == 0))))


@pytest.mark.parametrize("copy", [ROWS["time"] / 30, ROWS["status"] + 1], ids=["time", "status"])
def test_the_follow_up_among_the_covariates_is_noticed(copy):
    (warning,) = warned(lambda: fit(ROWS.assign(again=copy)))
    assert (warning.code, warning.columns) == ("outcome_copy", ("again",))


@pytest.mark.parametrize("measure", ["risk", "rmst"])
@pytest.mark.parametrize(
    ("late", "values"), [(ROWS.index % 4, "above 2"), (np.array([*"cbaa"])[ROWS.index % 4], "= 'a'")]
)
def test_a_group_with_short_follow_up_is_named(late, values, measure):
    def ending_at(last):
        rows = ROWS.assign(wave=late)
        rows.loc[rows["wave"].isin([3, "a"]) & (rows["time"] > last), ["time", "status"]] = last, 0
        return warned(lambda: fit(rows, 1826, measure=measure))

    (text,) = ending_at(300)
    assert (text.code, text.columns) == ("short_follow_up", ("wave",)) and values in text and "past 300" in text
    assert not ending_at(1800)


def test_a_last_event_does_not_open_the_way_to_any_horizon():
    rows = ROWS.copy()
    rows.loc[rows.groupby("d")["time"].idxmax(), "status"] = 1
    with pytest.raises(ValueError, match="beyond the follow-up of the treated arm, which ends at 'time' = 2,659"):
        fit(rows, 36500)
    assert any("control arm has 0 of its rows still followed" in text for text in warnings_of(lambda: fit(rows, 2600)))


def test_single_precision_keeps_the_events_on_the_horizon():
    years = np.ceil(ROWS["time"] / 73) / 5
    double, single = (fit(ROWS.assign(time=years.astype(kind)), 1.2) for kind in ("float64", "float32"))
    assert_same(single, double)
    assert_allclose(single.curves([0.6, 1.2]), double.curves([0.6, 1.2]), atol=1e-9)
    assert single.curves([0.6, 1.2]).at_risk.equals(double.curves([0.6, 1.2]).at_risk)


def test_the_picture_and_the_page(plain, tmp_path):
    curves = plain.curves(joint=True)
    assert list(curves.columns) == list(plain.summary.columns) and curves.index.names == ["measure", "arm", "time"]
    risks, difference, counts = plot_curves(curves)
    assert_allclose(risks.lines[1].get_ydata()[1:], curves.loc["risk", 1]["coef"])
    assert "simultaneous" in difference.get_xlabel()
    assert [text.get_text() for text in counts.texts if text.get_position()[0] == 0] == ["440", "246"]
    assert len(plot_curves(curves.loc["risk"])) == 1
    assert plot_curves(curves.loc["difference"].abs())[0].get_title("left") == ""
    pyplot.close("all")
    page = plain.report(tmp_path / "page.html").read_text()
    assert "The risks over time" in page and "Follow-up at the horizon" in page and "the risk of" in page


def test_the_status_makes_no_groups(plain):
    with pytest.raises(ValueError, match="not fixed before treatment"):
        plain.gate("status")
