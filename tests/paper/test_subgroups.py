"""Effects by group, against least squares, DoubleML and known truths."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from doubleml import DoubleMLAPO, DoubleMLData
from helpers import allow_overlap, external, semi, study_and_census, warnings_of
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import beta
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import BiasWarning, DoubleMLSemiAPOS, DoubleMLSemiData, OverlapWarning
from semidml.report import plot_effects

STUDY, CENSUS = (
    frame.assign(site=np.array(["north", "south", "west"])[frame.index % 3], old=frame["age"] > 0)
    for frame in study_and_census()
)
X = ["age", "income", "score", "old"]
ARMS = STUDY.assign(d=np.array(["a", "b", "c"])[(STUDY["d"] * (1 + STUDY.index % 2)).astype(int)])


def fitted(study=STUDY, census=CENSUS, data=None, **settings):
    return semi(DoubleMLSemiData(study, "y", "d", X, unlabeled=census, **data or {}), **settings).fit()


def apos(study=ARMS, census=None, **settings):
    data = DoubleMLSemiData(study, "y", "d", X, unlabeled=census)
    ml_m = LogisticRegression() if study["d"].nunique() > 1 else "auto"
    return DoubleMLSemiAPOS(data, LinearRegression(), ml_m, random_state=0, **settings).fit()


def differences(table):
    return pd.DataFrame(table).xs("difference", level="measure")


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("by", ["old", "site"])
def test_groups_agree_with_gate_and_add_up_to_the_whole(score, by):
    model = fitted(score=score, beta=0.3)
    table = model.effects(by=by)
    assert table.index.names == ["group", "measure", "arm"] and list(table) == list(model.summary)
    assert_allclose(differences(table).iloc[:, :2], model.gate(by).summary.iloc[:, :2], rtol=1e-9)
    if by == "old":
        assert differences(table)["coef"].to_numpy() @ table.shares == pytest.approx(model.coef[0])
        assert table.heterogeneity["p-value"].iloc[0] < 1e-6  # the effect is 2 + age


def test_with_no_covariate_information_risks_and_limits_are_the_groups_own():
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"d": np.arange(400) % 2, "stage": np.arange(400) // 200})
    trial["y"] = 1 * (rng.random(400) < np.where(trial["stage"], 0.4, 0.03))
    model = semi(DoubleMLSemiData(trial, "y", "d"), ml_m=0.5)
    crude = trial.groupby(["stage", "d"])["y"].mean()
    given = external(ml_g0=crude[:, 0][trial["stage"]], ml_g1=crude[:, 1][trial["stage"]])
    table = model.fit(external_predictions=given).effects(by="stage")
    assert_allclose(pd.DataFrame(table).xs("mean", level="measure")["coef"], crude)
    assert table.counts["events"].tolist() == (100 * crude).round().tolist()
    assert table.loc[(1, "ratio", 1), "coef"] == pytest.approx(crude[1, 1] / crude[1, 0])
    events = round(100 * crude[0, 0])
    exact = beta.ppf([0.025, 0.975], [events, events + 1], [101 - events, 100 - events])
    assert_allclose(table.loc[(0, "mean", 0)].iloc[-2:], exact, rtol=1e-6)


def test_the_test_of_two_groups_is_that_of_their_difference():
    model = fitted(inference="normal")
    slope = model.cate("old").summary.loc["old"]
    assert model.effects(by="old").heterogeneity["F"].iloc[0] == pytest.approx(slope["t"] ** 2)


def test_every_form_of_by_gives_the_same_groups(model):
    expected = differences(model.effects(by="old")).to_numpy()
    old = model._dml_data.data["old"]
    forms = [old, old.to_numpy(), pl.Series(old.to_numpy()), pd.get_dummies(old), lambda rows: rows["age"] > 0]
    for by in [
        *forms,
        ["old"],
        lambda rows: pd.get_dummies(rows["age"] > 0),
        lambda rows: pd.cut(rows["age"], [-9, 0, 9]),
    ]:
        assert_allclose(differences(model.effects(by=by)), expected)


def test_several_columns_come_one_at_a_time_and_a_tuple_crosses_them(model):
    both = model.effects(by=["old", "site"])
    assert list(both.shares.index) == ["old = False", "old = True", "site = north", "site = south", "site = west"]
    assert_allclose(differences(both)[2:], differences(model.effects(by="site")))
    assert list(both.heterogeneity.index.unique("by")) == ["old", "site"]
    crossed = model.effects(by=("old", "site"))
    assert len(crossed.shares) == 6 and crossed.shares.sum() == pytest.approx(1)
    assert repr(pickle.loads(pickle.dumps(both))) == repr(both) and type(both.iloc[:2]) is pd.DataFrame


def test_rows_that_lack_the_factor_are_a_group_that_is_not_tested():
    table = fitted(STUDY.assign(site=STUDY["site"].mask(STUDY.index % 10 == 0)), None).effects(by="site")
    assert table.shares["(missing)"] == pytest.approx(0.1) and table.counts["rows"].sum() == len(STUDY)
    assert table.heterogeneity["df"].iloc[0] == 2 and "leaves out 'site' = (missing)" in " ".join(repr(table).split())


def test_the_unlabeled_rows_need_no_column_if_they_are_not_the_target():
    table = fitted(census=CENSUS[X], beta=1.0).effects(by="site")
    assert_allclose(differences(table)["coef"], fitted(census=CENSUS[X], beta=1.0).gate("site").coef)
    assert_allclose(table.shares, 1 / 3, atol=0.002)


def other_mix(share, modifies=2, raises=0):
    """By default the effect is 1 + 2 z. The study has z on half of its rows, and z is no covariate."""
    rng = np.random.default_rng(0)
    study, census = (
        pd.DataFrame({"x": rng.normal(size=n), "z": 1 * (np.arange(n) < p * n), "d": np.arange(n) % 2})
        for n, p in ((2000, 0.5), (4000, share))
    )
    study["y"] = study["x"] + raises * study["z"] + study["d"] * (1 + modifies * study["z"])
    study["y"] += 0.1 * rng.normal(size=2000)
    return semi(DoubleMLSemiData(study, "y", "d", ["x"], unlabeled=census[["x", "z"]]), ml_m=0.5).fit()


def test_a_small_gap_in_a_column_that_is_no_covariate_leaves_its_groups_right():
    assert_allclose(differences(other_mix(0.54).effects(by="z"))["coef"], [1, 3], atol=0.02)


def test_a_wide_gap_is_mended_in_every_form_and_warned_of():
    model = other_mix(0.8)
    z = model._dml_data.data["z"]
    jobs = [
        lambda: differences(model.effects(by="z"))["coef"],
        lambda: differences(model.effects(by=z.to_numpy()))["coef"],
        lambda: model.gate(pd.get_dummies(z)).coef,
        lambda: np.cumsum(model.cate("z").coef),
    ]
    for job in jobs:
        with pytest.warns(BiasWarning, match="would move from 2.* to 2.6"):
            assert_allclose(job(), [1, 3], atol=0.02)


def test_a_wide_gap_that_leaves_the_effect_is_warned_of_only_if_it_moves_the_means():
    with pytest.warns(BiasWarning, match=r"mean for control does not, and would move from 2\.\d+ to 3\.\d+"):
        other_mix(0.8, modifies=0, raises=4).effects(by="z")  # 4 z has a mean of 2 in the study, and 3.2 in the target
    assert not warnings_of(lambda: other_mix(0.8, modifies=0).effects(by="z"))


def test_a_group_of_one_cluster_gets_no_interval_and_no_test():
    study = STUDY.assign(school=STUDY.index % 40, first=STUDY.index % 40 == 0)
    model = fitted(study, None, {"cluster_cols": "school"})
    with pytest.warns(OverlapWarning, match="first = True.*that few clusters"):
        table = model.effects(by="first")
    alone = differences(table).iloc[-1]
    assert np.isfinite(alone["coef"]) and alone.iloc[1:].isna().all() and table.heterogeneity.empty
    assert warnings_of(lambda: model.gate("first"))


@allow_overlap
def test_a_group_that_an_arm_or_the_target_lacks_has_no_estimate():
    study = STUDY.assign(site=STUDY["site"].mask((STUDY["site"] == "west") & (STUDY["d"] == 1), "north"))
    table = fitted(study, CENSUS[CENSUS["site"] != "south"]).effects(by="site")
    assert differences(table)["coef"].isna().tolist() == [False, True, True]
    said = " ".join(repr(table).split())
    assert "nobody with 'site' = south" in said and "no outcome with 'site' = west" in said
    plot_effects(table)
    pyplot.close("all")


def test_many_arms_agree_with_doubleml_and_with_each_other():
    model = apos()
    groups = pd.get_dummies(ARMS["old"])
    table = pd.DataFrame(model.effects(by="old", reference="b"))
    theirs = DoubleMLAPO(
        DoubleMLData(ARMS[X].astype(float).assign(y=ARMS["y"], d=1 * (ARMS["d"] == "c")), "y", "d"),
        LinearRegression(),
        LogisticRegression(),
        treatment_level=1,
    )
    given = {"ml_g_d_lvl1": "ml_g2", "ml_g_d_lvl0": "ml_g0", "ml_m": "ml_m2"}
    theirs.fit(external_predictions={"d": {key: model.predictions[name][:, :, 0] for key, name in given.items()}})
    assert_allclose(table.xs(("mean", "c"), level=[1, 2]).iloc[:, :2], theirs.gapo(groups).summary.iloc[:, :2])
    gate = model.gate("old", reference="b")
    assert list(gate.summary.index[[0, -1]]) == ["a vs b: Group_0", "c vs b: Group_1"]
    assert_allclose(gate.summary.iloc[[0, 2, 1, 3], :2], differences(table).iloc[:, :2])
    basis = pd.DataFrame({"Intercept": 1.0, "old": [0.0, 1.0]})
    assert_allclose(model.cate("old", reference="b").confint(basis), gate.confint())
    tests = [model.effects(by="old", reference=each).heterogeneity for each in "ab"]
    assert_allclose(*tests)
    assert tests[0]["df"].iloc[0] == 2


def test_a_single_arm_has_its_means():
    model = apos(ARMS[ARMS["d"] == "a"], CENSUS, beta=0.0, ml_s=LogisticRegression())
    table = model.effects(by="old")
    assert_allclose(table["coef"], model.gate("old").coef)
    assert table.heterogeneity.index.tolist() == [("old", "mean")]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_streamed_rows_need_only_hold_the_column(tmp_path, model, form):
    path = tmp_path / "census"
    if form == "csv":
        CENSUS.assign(site=CENSUS["site"].str.upper()).to_csv(path := path.with_suffix(".csv"), index=False)
    else:
        CENSUS.to_parquet(path)
    streamed = fitted(census=path)
    assert_allclose(streamed.effects(by=["site", "old"]), model.effects(by=["site", "old"]), rtol=1e-8)
    assert_allclose(streamed.cate(["site", "age"]).summary, model.cate(["site", "age"]).summary, rtol=1e-7)
    assert_allclose(streamed.describe(), model.describe(), atol=1e-9)
    assert_allclose(streamed.tipping_point().table, model.tipping_point().table, atol=1e-8)


def test_the_forest_plot_has_the_estimates_the_counts_and_the_test():
    table = fitted(STUDY.assign(y=1 * (STUDY["y"] > 1)), None, ml_g=LogisticRegression()).effects(by=["site"])
    (ax,) = plot_effects(table)
    assert_allclose([line.get_xdata()[0] for line in ax.lines[1:4]], differences(table)["coef"])
    texts = [text.get_text() for text in ax.texts]
    _, outcomes, events = table.counts.loc["west", 1]
    assert f"{events} / {outcomes}" in texts and f"{table.heterogeneity['p-value'].iloc[0]:.3f}" in texts
    assert plot_effects(table, measure="ratio")[0].get_xscale() == "log"
    assert len(plot_effects(table.iloc[5:])[0].collections) == 2
    pyplot.close("all")
