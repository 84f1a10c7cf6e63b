"""A treatment or covariates on a subsample: against a formula, the complete table and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, finds
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor
from subsampling import X, assert_near, cohort, hidden, linear, on_outcome

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Known, Margins

ROWS = cohort()
OF_U = {"subsample_cols": "u", "proxy_cols": "report"}
OF_D = {"subsample_cols": "d", "proxy_cols": "code"}


def test_a_missing_treatment_gets_the_two_phase_pseudo_outcome():
    rows = hidden(cohort(600), "d", on_outcome(cohort(600)))
    pretrained = {arm: FrozenEstimator(LinearRegression().fit(own[X], own["y"])) for arm, own in ROWS.groupby("d")}
    model = linear(rows, data=OF_D, ml_g=pretrained, ml_m=Known("e"), ml_s=Known("p"), inference="normal").fit()

    # Only the imputed probabilities of treatment are taken from the fit.
    weighted = model.result.first.augmentations[0].weighted
    treated = next(one.weight for one in weighted.imputations if rows["d"][one.donors["d"][0]] == 1)
    has = rows["d"].notna().to_numpy()
    odds = np.where(has, 1 / rows["p"] - 1, 0)
    weights = has * (1 + odds * (~has).sum() / odds.sum())
    mu = np.column_stack([pretrained[arm].predict(rows[X]) for arm in (0, 1)])
    e = np.column_stack([1 - rows["e"], rows["e"]])

    def pseudo_outcome(d):
        return mu + np.column_stack([1 - d, d]) / e * (rows[["y"]].to_numpy() - mu)

    chi, phi = pseudo_outcome(rows["d"].fillna(0)), np.column_stack([np.ones(600), pseudo_outcome(treated)])
    root = np.sqrt(weights * (weights - 1))[:, None]

    def fitted(without):
        kept = has & (np.arange(600) != without)
        return phi[without] @ np.linalg.lstsq((root * phi)[kept], (root * chi)[kept])[0]

    psi = (weights[:, None] * chi + (1 - weights)[:, None] * np.array(list(map(fitted, range(600))))) @ [-1, 1]
    assert_allclose([model.coef[0], model.se[0]], [psi.mean(), psi.std() / np.sqrt(600)], rtol=1e-8)
    assert_allclose(model.predictions["ml_s"].ravel(), rows["p"])


@pytest.mark.parametrize("names", ["u", "d", ["d", "u"]])
def test_with_everything_recorded_nothing_changes(names):
    assert_same(linear(ROWS, data={"subsample_cols": names}).fit(), linear(ROWS, data={"subsample_cols": []}).fit(), 0)


@pytest.mark.parametrize("data", [OF_U, OF_D], ids=["confounder", "treatment"])
@pytest.mark.parametrize("is_censored", [False, True])
def test_a_subsample_that_has_grown_to_all_rows_may_keep_its_proxy(data, is_censored):
    rows = cohort(400)
    rows = rows.assign(y=np.exp(rows["y"] / 4), status=1 * (rows["draw"] < 0.8))
    outcome, settings = ({"event_col": "status"}, {"horizon": 1, "ml_g": "auto"}) if is_censored else ({}, {})
    plain = linear(rows, data=outcome, **settings).fit()
    assert_same(linear(rows, data=data | outcome, **settings).fit(), plain, 0)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("data", [OF_U, OF_D], ids=["confounder", "treatment"])
def test_selection_on_the_outcome_is_undone_and_all_rows_narrow_the_interval(data, score):
    rows = hidden(ROWS, data["subsample_cols"], on_outcome(ROWS))
    truth = ROWS["effect"][(ROWS["d"] == 1) | (score == "ATE")].mean()
    model = linear(rows, data=data, score=score, ml_s=Known("p")).fit()
    assert_near(model.coef, model.se, truth)
    assert model.se[0] < 0.85 * model.compare().loc["weighting the subsample", "std err"]
    if score == "ATE":  # the ATT happens to be about the same among the selected
        assert abs(linear(rows.dropna()).fit().coef[0] - truth) > 4 * model.se[0]
    assert model.psi.shape[0] == len(rows) and abs(model.psi.mean()) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["u", "d"])
def test_a_perfect_proxy_gives_the_complete_tables_answer(name):
    def fit(rows, **data):
        return DoubleMLSemiIRM(DoubleMLSemiData(rows, "y", "d", X, **data), random_state=0).fit()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("semidml.diagnostics.subsample.FEW_EVENTS", 0)
        model = fit(hidden(ROWS.assign(z=ROWS[name]), name, 0.15), subsample_cols=name, proxy_cols="z")
    complete = fit(ROWS)
    assert abs(model.coef[0] - complete.coef[0]) < 0.7 * complete.se[0]
    assert model.se[0] < 1.15 * complete.se[0]


def test_the_two_draws_of_a_large_table_lose_next_to_nothing(monkeypatch):
    rows = hidden(ROWS, "u")
    eight = linear(rows, data=OF_U).fit()
    monkeypatch.setattr("semidml.crossfit.imputations._MANY_ROWS", 100)
    two = linear(rows, data=OF_U).fit()
    assert 0 < abs(two.coef[0] - eight.coef[0]) < 0.3 * eight.se[0]
    assert_allclose(two.se, eight.se, rtol=0.02)


def test_a_code_that_is_never_seen_to_err_is_warned_of():
    with finds("few_misses", columns=["d"]):
        linear(hidden(ROWS.assign(code=ROWS["d"]), "d", 0.02), data=OF_D, ml_s=0.02).fit()


def test_a_treatment_and_an_outcome_may_both_be_coded():
    rows = hidden(ROWS.assign(score=ROWS["y"] + ROWS["d"] + ROWS["draw"].to_numpy()[::-1]), ["d", "y"])
    model = linear(rows, data={"proxy_cols": ["code", "score"]}, ml_s=0.25).fit()
    assert model.to_dict()["data"]["subsample"] == ["d", "y"]
    assert_near(model.coef, model.se, 1)
    assert model.se[0] < 0.85 * linear(rows.dropna()).fit().se[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "blank",
    [
        lambda rows, draws: rows.assign(u=rows["u"].where(draws[0] < 0.5), x=rows["x"].where(draws[1] < 0.5)),
        lambda rows, draws: rows.assign(u=rows["u"].where(draws[0] < 0.2), x=rows["x"].where(draws[0] < 0.6)),
        lambda rows, draws: rows.assign(u=rows["u"].where(draws[0] < 0.5), d=rows["d"].where(draws[1] < 0.5)),
        lambda rows, draws: rows.assign(**{name: rows[name].where(draws[k] < 0.9) for k, name in enumerate("xuabc")}),
        # x is recorded on a random half, and u mostly where x is high.
        lambda rows, draws: rows.assign(
            x=rows["x"].where(draws[0] < 0.5), u=rows["u"].where((draws[0] < 0.5) & (draws[1] < expit(rows["x"])))
        ),
    ],
    ids=["apart", "nested", "with the treatment", "scattered", "on an earlier phase"],
)
def test_several_sets_of_columns_may_be_missing(blank):
    rng = np.random.default_rng(1)
    rows = cohort(8000).assign(a=rng.normal(size=8000), b=rng.choice(list("pqr"), 8000), c=rng.random(8000) < 0.5)
    rows = blank(rows, rng.random((5, 8000)))
    names = [name for name in "xuabcd" if rows[name].isna().any()]
    model = DoubleMLSemiIRM(DoubleMLSemiData(rows, "y", "d", list("xuabc"), subsample_cols=names), random_state=0).fit()
    assert_near(model.coef, model.se, 1)
    assert len(model.result.first.augmentations) <= 3
    assert model.se[0] < model.compare().loc["weighting the subsample", "std err"]


def test_a_column_that_is_missing_with_the_subsample_joins_it():
    rows = hidden(ROWS.assign(a=ROWS["report"]), ["u", "a"])
    model = linear(rows, data={"x_cols": [*X, "a"], "subsample_cols": "u"}, ml_s=0.25).fit()
    assert model.to_dict()["data"]["subsample"] == ["u", "a"]
    assert_near(model.coef, model.se, 1)


def test_rows_with_covariates_alone_may_be_among_those_with_no_treatment():
    rows = hidden(ROWS, "d", on_outcome(ROWS))
    rows.loc[np.random.default_rng(1).random(len(rows)) < expit(ROWS["x"] - 1), ["d", "y", "code"]] = np.nan
    model = linear(rows, data=OF_D, ml_s=LogisticRegression()).fit()
    assert [set(phase.weighted.phase.columns) for phase in model.result.first.augmentations] == [{"y", "code"}, {"d"}]
    assert_near(model.coef, model.se, 1)


@pytest.mark.parametrize("in_target", [1.0, 0.3, 0.0], ids=["whole", "on a subsample", "absent"])
@pytest.mark.parametrize("in_study", [1.0, 0.4])
def test_a_target_may_have_a_covariate_wholly_partly_or_not_at_all(in_study, in_target):
    census = cohort(6000, seed=1)
    census = census[np.random.default_rng(2).random(6000) < expit(census["x"])]
    unlabeled = hidden(census, "u", in_target)[X if in_target else ["x"]]
    ml_s = LogisticRegression() if in_study == 1 else {"u": in_study}
    model = linear(
        hidden(ROWS, "u", in_study), data={"unlabeled": unlabeled, "subsample_cols": "u"}, beta=0.0, ml_s=ml_s
    )
    assert_near(model.fit().coef, model.se, census["effect"].mean())
    assert abs(census["effect"].mean() - 1) > 4 * model.se[0]
    assert len(model.psi) == len(ROWS) + len(census)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")  # of the wrong draws
def test_the_correction_mends_a_wrong_imputation_of_what_the_target_lacks(monkeypatch):
    """With every draw of u too high by 1, the imputed target alone has an effect that is too high by a half."""
    from semidml.superlearners.imputer import NumberImputer

    right = NumberImputer.__call__
    monkeypatch.setattr(NumberImputer, "__call__", lambda *arguments: right(*arguments) + 1)
    data = {"unlabeled": cohort(6000, seed=1)[["x"]], "subsample_cols": "u"}
    model = linear(ROWS, data=data, beta=0.0, ml_s=LogisticRegression()).fit()
    assert_near(model.coef, model.se, 1)
    assert model.se[0] < 0.1


def test_survey_weights_and_clusters_of_the_incomplete_rows_count():
    """Rows that are repeated within a cluster add nothing, and a weight of 2 is such a pair."""
    rows = hidden(cohort(1500).assign(id=np.arange(1500)), "u", 0.4)
    settings = {"ml_s": 0.4, "inference": "normal"}
    once = linear(rows, data=OF_U, **settings).fit()
    twice = linear(pd.concat([rows, rows]), data=OF_U | {"cluster_cols": "id"}, **settings).fit()
    assert twice.se[0] == pytest.approx(once.se[0], rel=0.1)
    drawn = np.where(ROWS["effect"] > 1, 0.9, 0.3)
    survey = hidden(ROWS.assign(weight=1 / drawn), "u", 0.4)[np.random.default_rng(1).random(len(ROWS)) < drawn]
    model = linear(survey, data=OF_U | {"sample_weights": "weight"}, ml_s=0.4).fit()
    assert_near(model.coef, model.se, 1)
    assert abs(survey["effect"].mean() - 1) > 4 * model.se[0]


def test_margins_match_all_rows_of_the_study():
    model = linear(hidden(ROWS, "u"), data=OF_U | {"unlabeled": Margins({"x": 0.5})}, ml_s=0.25).fit()
    assert_near(model.coef, model.se, 1 + 0.5 * 1.25)
    assert model.diagnostics().margins["before"].item() == pytest.approx(ROWS["x"].mean())


@pytest.mark.parametrize("levels", [None, ["a", "c"]])
def test_several_arms(levels):
    rng = np.random.default_rng(1)
    arm = np.where(ROWS["d"] == 0, 0, rng.integers(1, 3, len(ROWS)))
    rows = ROWS.assign(d=np.array(list("abc"))[arm], y=ROWS["y"] + (arm == 2))
    rows = hidden(rows.assign(code=np.where(rng.random(len(rows)) < 0.2, "b", rows["d"])), "d", on_outcome(rows) + 0.1)
    model = linear(rows, DoubleMLSemiAPOS, data=OF_D, ml_s=Known("p"), treatment_levels=levels).fit()
    assert_near(model.coef, model.se, [0, 1, 2] if levels is None else [0, 2])


@pytest.mark.slow
@pytest.mark.parametrize("data", [OF_U, OF_D], ids=["confounder", "treatment"])
def test_a_case_cohort_study_of_a_time_to_event(data):
    rng = np.random.default_rng(1)
    rows = cohort(6000)
    rate = 0.1 * np.exp(0.6 * rows["u"] + 0.3 * rows["x"])
    event, end = rng.exponential(1 / (rate * (1 + rows["d"]))), rng.exponential(3, 6000)
    rows = rows.assign(y=np.minimum(np.minimum(event, end), 1), status=1 * (event <= np.minimum(end, 1)))
    rows = hidden(rows, data["subsample_cols"], np.where(rows["status"] == 1, 1, 0.15))
    built = DoubleMLSemiData(rows, "y", "d", X, event_col="status", **data)
    model = DoubleMLSemiIRM(built, horizon=1, ml_s=Known("p"), random_state=0).fit()
    curves = model.curves([0.5, 1]).loc["risk"]
    truth = [np.mean(1 - np.exp(-rate * (1 + arm) * time)) for arm in (0, 1) for time in (0.5, 1)]
    assert_near(curves["coef"], curves["std err"], truth)
    assert_allclose(curves.xs(1.0, level="time").iloc[:, :2], model.effects().loc["mean"].iloc[:, :2])


def test_a_known_probability_that_only_complete_rows_have_does_not_give_the_subsample_away():
    rng = np.random.default_rng(1)
    e = np.where(rng.random(len(ROWS)) < 0.5, 0.15, 0.85)
    d = 1.0 * (rng.random(len(ROWS)) < e)
    rows = hidden(ROWS.assign(d=d, e=e, y=ROWS["x"] + 3 * e + d + rng.normal(size=len(ROWS)), code=d), ["d", "e"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("semidml.diagnostics.subsample.FEW_EVENTS", 0)
        model = linear(rows, data=OF_D, ml_m=Known("e"), ml_s=0.25).fit()
    assert_near(model.coef, model.se, 1)


def test_what_the_target_lacks_may_act_in_any_shape():
    """The effect is 4 on the top twentieth of u, which no rule of a few typical values would reach."""
    rows = cohort(12_000, acts=0.0)
    rows["y"] += rows["d"] * (4 * (rows["u"] > 1.84) - rows["effect"])
    data = {"unlabeled": cohort(12_000, seed=1)[["x"]], "subsample_cols": "u"}
    model = linear(rows, data=data, ml_g=DecisionTreeRegressor(max_depth=6), beta=0.0, same_population=True).fit()
    groups = model.gate(lambda rows: rows["u"] > 1.84).summary
    assert_near(groups["coef"], groups["std err"], [0, 4])
    assert groups["std err"].max() < 0.3


def test_weights_that_were_made_from_the_subsample_do_not_bias():
    rows = hidden(cohort(30_000), "u")
    weights = (rows["u"] > 0).to_numpy() * 2.0
    model = linear(rows, data=OF_U, ml_s=0.25, weights=weights / weights.mean() / 4).fit()
    assert_near(model.coef, model.se, rows.loc[rows["u"] > 0, "effect"].mean())


def test_a_known_probability_goes_to_the_subsample_that_it_fits():
    rows = hidden(ROWS.assign(a=ROWS["x"].where(ROWS.index % 4 == 0) ** 2), "u", on_outcome(ROWS) + 0.2)
    model = linear(rows, data={"x_cols": [*X, "a"], "subsample_cols": ["u", "a"]}, ml_s=Known("p"))
    assert model._settings.subsample.known == {"u": "p"}


def test_labels_that_are_said_to_fall_at_random_are_checked():
    with finds("known_contradicted"):
        linear(hidden(ROWS, "d", on_outcome(ROWS)), data=OF_D, same_population=True).fit()


def test_a_fit_can_be_pickled_and_leaves_the_frame_alone():
    rows = hidden(ROWS, "u")
    before = rows.copy()
    model = linear(rows, data=OF_U, ml_s=0.25, n_rep=2).fit()
    pd.testing.assert_frame_equal(rows, before)
    assert_allclose(pickle.loads(pickle.dumps(model)).cate(X).summary, model.cate(X).summary)
