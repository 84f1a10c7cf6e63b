"""Arm means, ratios, known probabilities and survey weights, against formulas written out."""

from importlib.metadata import distribution

import numpy as np
import pandas as pd
import pytest
from helpers import NeverFit, assert_same, causes, column, external, semi, warned, warnings_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM, Known, SemiDMLWarning
from semidml.report import plot_effects

X = ["age", "smoker"]


def trial(seed=0, n=3000, share=0.4):
    """A binary outcome, with the true nuisances as further columns."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.gamma(4, 0.5, n) - 2, "smoker": 1.0 * (rng.random(n) < 0.3)})
    frame["e"] = expit(0.5 * frame["age"])
    frame["s"] = expit(logit(share) - 0.6 * frame["smoker"])
    frame["g0"] = expit(-1 + 0.6 * frame["age"] + frame["smoker"])
    frame["g1"] = expit(logit(frame["g0"]) + 0.7)
    d = 1.0 * (rng.random(n) < frame["e"])
    y = 1.0 * (rng.random(n) < np.where(d, frame["g1"], frame["g0"]))
    seen = rng.random(n) < frame["s"]
    return frame.assign(d=d.where(seen), y=np.where(seen, y, np.nan))


def truths(frame):
    return external(ml_g0=frame["g0"], ml_g1=frame["g1"], ml_m=frame["e"], ml_s=frame["s"])


def data_of(frame, **options):
    return DoubleMLSemiData(frame, "y", "d", X, **options)


def signals(frame):
    def signal(arm, mean, probability):
        return mean + ((frame["d"] == arm) * (frame["y"] - mean)).fillna(0) / (probability * frame["s"])

    return np.column_stack([signal(0, frame["g0"], 1 - frame["e"]), signal(1, frame["g1"], frame["e"])])


def test_means_and_ratios_are_the_delta_method_written_out():
    frame = trial()
    table = semi(data_of(frame)).fit(external_predictions=truths(frame)).effects(level=0.9)
    means = signals(frame).mean(axis=0)
    covariance = np.cov(signals(frame).T, bias=True) / len(frame)
    np.testing.assert_allclose(table.loc["mean", "coef"], means)
    np.testing.assert_allclose(table.loc["mean", "std err"], np.sqrt(np.diag(covariance)))
    for name, link, slope in [("ratio", np.log, 1 / means), ("odds ratio", logit, 1 / (means * (1 - means)))]:
        gradient = slope * [-1, 1]
        ends = np.diff(link(means)) + np.array([-1, 1]) * 1.6448536 * np.sqrt(gradient @ covariance @ gradient)
        np.testing.assert_allclose(table.loc[(name, 1), ["5.0 %", "95.0 %"]], np.exp(ends), rtol=1e-6)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {"refine": "balance", "n_rep": 3}),
        ({"design": "two-sample"}, {"refine": "tmle"}),
        ({"cluster_cols": "clinic", "sample_weights": "weight"}, {}),
        ({}, {"refine": "power", "same_population": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:The labeled and unlabeled samples clearly differ")
def test_the_difference_is_the_summary(score, options, settings):
    frame = trial().assign(clinic=np.arange(3000) % 150, weight=1 + np.arange(3000) % 3)
    model = semi(data_of(frame, **options), LogisticRegression(), score=score, **settings).fit()
    table = model.effects()
    np.testing.assert_allclose(table.loc[("difference", 1)], model.summary.iloc[0], rtol=1e-9)
    tilt = frame["e"] if score == "ATT" else None
    truth = np.average(frame[["g0", "g1"]], axis=0, weights=tilt)
    assert (np.abs(table.loc["mean", "coef"] - truth) < 3.5 * table.loc["mean", "std err"]).all()


def test_streamed_rows_give_the_same_effects(tmp_path):
    frame = trial()
    study, census = frame.dropna(), frame.loc[frame["d"].isna(), X]
    census.to_parquet(tmp_path / "census.parquet")
    tables = [semi(data_of(study, unlabeled=each)).fit().effects() for each in (census, tmp_path / "census.parquet")]
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@given(st.integers(0, 1000))
def test_tmle_keeps_a_rare_risk_in_range(seed):
    frame = trial(seed, n=400)
    frame["y"] *= np.arange(400) % 9 == 0
    frame.loc[frame["d"].first_valid_index(), "y"] = 1
    given = truths(frame.assign(g0=0.3 * frame["g0"], g1=0.3 * frame["g1"]))
    if frame.groupby("d")["y"].max().all():
        risks = semi(data_of(frame), refine="tmle").fit(external_predictions=given).effects().loc["mean", "coef"]
        assert risks.between(0, 1).all()


def test_arms_carry_the_users_levels_and_the_reference_can_change():
    frame = trial()
    frame["d"] = frame["d"].map({0: "placebo", 1: "drug"})
    model = semi(data_of(frame, treated="drug")).fit()
    flipped = model.effects(reference="drug").loc[("ratio", "placebo"), "coef"]
    assert flipped == pytest.approx(1 / model.effects().loc[("ratio", "drug"), "coef"])
    with pytest.raises(ValueError, match="reference names 'pill'"):
        model.effects(reference="pill")
    axes = plot_effects(model)
    assert [ax.get_xscale() for ax in axes] == ["linear", "linear", "log", "log"]


def test_a_ratio_of_means_near_zero_is_left_out():
    frame = trial()
    frame["y"] -= frame["g0"].mean()
    with pytest.warns(SemiDMLWarning, match="leaves out the ratio"):
        assert "ratio" not in semi(data_of(frame)).fit().effects().index


@pytest.mark.parametrize("form", [lambda frame, name: name, lambda frame, name: frame[name].to_numpy()])
def test_known_probabilities_are_used_as_they_are(form):
    frame = trial()
    frame["e"] = np.where(np.arange(3000) == frame.index[frame["d"] == 0][0], 0.001, frame["e"])  # below the clip
    data = DoubleMLSemiData(
        frame.drop(columns=["g0", "g1"]), "y", "d", None if isinstance(form(frame, "e"), str) else X
    )
    model = semi(data, ml_m=Known(form(frame, "e")), ml_s=Known(form(frame, "s")))
    model.fit(external_predictions=external(ml_g0=frame["g0"], ml_g1=frame["g1"]))
    effect = np.diff(signals(frame))
    np.testing.assert_allclose([model.coef[0], model.se[0]], [effect.mean(), effect.std() / np.sqrt(3000)])
    np.testing.assert_array_equal(column(model, "ml_m"), frame["e"])
    assert "known" in str(model) and f"Covariates: {X}" in str(model)


def test_a_known_response_is_inverse_probability_weighting():
    frame = trial(share=0.999).dropna().assign(s=lambda frame: 0.3 + 0.4 * frame["smoker"])
    frame["y"] = frame["y"].where(np.random.default_rng(1).random(len(frame)) < frame["s"])
    model = DoubleMLSemiIRM(data_of(frame), LinearRegression(), None, ml_r=Known("s"), random_state=0)
    model.fit(external_predictions=external(ml_g0=frame["g0"], ml_g1=frame["g1"], ml_m=frame["e"]))
    assert model.coef[0] == pytest.approx(np.diff(signals(frame)).mean())


def test_a_known_probability_is_checked_against_the_data():
    frame = trial()
    assert not warnings_of(semi(data_of(frame), ml_m=Known("e")).fit)
    (warning,) = warned(semi(data_of(frame), ml_m=0.2).fit)
    assert warning.code == "known_contradicted" and "averages 0.2" in warning
    (text,) = warnings_of(semi(data_of(frame), ml_m=Known(1 - frame["e"])).fit)
    assert "not picked that much more often" in text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ml_m": 1.0}, r"outside \(0, 1\)"),
        ({"ml_s": Known("age")}, "outside"),
        ({"ml_m": {0: 0.5, 1: 0.6}}, "add up to 1.1"),
        ({"ml_m": Known("coin")}, "names no column"),
        ({"ml_m": Known([0.5, 0.5])}, "each of the 3000 rows"),
    ],
)
def test_bad_probabilities_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        semi(data_of(trial()), **settings).fit()


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
def test_whole_weights_give_the_estimate_of_repeated_rows(design, score):
    frame = trial().assign(weight=lambda frame: 1 + 3 * (frame["age"] > 0))
    repeated = frame.loc[frame.index.repeat(frame["weight"])].reset_index(drop=True)
    settings = {"ml_m": NeverFit(), "score": score} | ({"beta": 0.3} if design == "two-sample" else {})
    models = []
    for rows, weights in ((frame, "weight"), (repeated, None)):
        data = data_of(rows, design=design, sample_weights=weights)
        with pytest.warns() if weights and design == "two-sample" else np.errstate():
            models.append(semi(data, **settings).fit(external_predictions=truths(rows)))
    assert models[0].coef == pytest.approx(models[1].coef, rel=1e-9)
    assert models[0].se > 1.4 * models[1].se


def test_the_error_is_a_weighted_samples_and_ignores_the_weights_scale():
    frame = trial().assign(weight=lambda frame: np.exp(0.3 * frame["age"]))
    models = [
        semi(data_of(frame, sample_weights=scale * frame["weight"])).fit(external_predictions=truths(frame))
        for scale in (1, 1000)
    ]
    assert_same(*models)
    share = frame["weight"] / frame["weight"].sum()
    assert models[0].se[0] == pytest.approx(np.linalg.norm(share * (np.diff(signals(frame))[:, 0] - models[0].coef)))


def test_weights_reach_the_learners():
    frame = trial().assign(weight=lambda frame: 1 + 4 * frame["y"].fillna(0))
    model = semi(data_of(frame, sample_weights="weight"), DummyRegressor()).fit()
    treated = frame[frame["d"] == 1]
    assert column(model, "ml_g1").mean() == pytest.approx(np.average(treated["y"], weights=treated["weight"]), abs=0.01)
    with pytest.raises(ValueError, match=r"sample_weights.*negative"):
        data_of(frame, sample_weights="age")


def test_zepids_trial_gives_the_published_risks():
    # The file is read directly, since importing zEpid needs an old setuptools.
    frame = pd.read_csv(distribution("zepid").locate_file("zepid/datasets/generalize_rct.dat"))
    data = DoubleMLSemiData(frame, "Y", "A", ["L", "W"])
    table = DoubleMLSemiIRM(data, ml_m=0.5, random_state=0).fit().effects()
    np.testing.assert_allclose(table["coef"][:3], [0.345, 0.374, 0.029], atol=0.02)
    assert table.loc[("difference", 1), "std err"] == pytest.approx(0.057, abs=0.005)


def test_overlap_is_judged_where_the_probability_of_treatment_is_not_given():
    study = trial().dropna()
    census = trial(1)[X].assign(age=lambda rows: rows["age"] + 4)
    model = semi(data_of(study, unlabeled=census), ml_m=Known("e"))
    assert ("outside_support", "age") in [cause[:2] for cause in causes(model)]
    assert "target" in model.diagnostics().overlap
