"""borrow="pooled", single-arm trials, the test of the drift and its tipping point."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, finds
from hybrid import REGISTER, SHARE, TRIAL, fit, model, patients, timed
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, Known

PLAIN = {"ml_g": LinearRegression(), "ml_s": LogisticRegression(), "borrow": "pooled"}
STACKED = pd.concat([TRIAL, REGISTER.assign(d=0)], ignore_index=True)
IN_TRIAL = np.arange(len(STACKED)) < len(TRIAL)
TREATED = TRIAL[TRIAL["d"] == 1]


@pytest.fixture(scope="module")
def pooled():
    return fit(borrow="pooled")


@pytest.mark.parametrize("noise", [1.0, 4.0])
def test_the_score_is_that_of_li_and_others(noise):
    errors = REGISTER["y"] - REGISTER["age"] - (REGISTER["sex"] == "m")
    register = REGISTER.assign(y=REGISTER["y"] + (noise - 1) * errors)
    found = fit(TRIAL, register, **PLAIN, inference="normal")
    mu0, mu1, q = (found.predictions[name].ravel() for name in ("ml_g0", "ml_g1", "ml_s"))
    r = found.result.first.nuisances.representers[0].variance_ratio
    assert r == 1 if noise == 1 else 1 / 16 < r < 1 / 6
    s, d, y = IN_TRIAL, STACKED["d"].to_numpy(), np.append(TRIAL["y"], register["y"])
    w0 = q * (s * (1 - d) + (1 - s) * r) / (q * (1 - SHARE) + (1 - q) * r)
    signal = s * (mu1 - mu0) + d / SHARE * (y - mu1) - w0 * (y - mu0)
    effect = signal.sum() / s.sum()
    assert_allclose([found.coef[0], found.se[0]], [effect, np.linalg.norm(signal - effect * s) / s.sum()])


def test_a_single_arm_trial_is_doublemls_effect_on_the_treated():
    rows = pd.get_dummies(STACKED[~IN_TRIAL | (STACKED["d"] == 1)], drop_first=True, dtype=float).reset_index(drop=True)
    theirs = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(rows, "y", "d"), LinearRegression(), LogisticRegression(), score="ATTE"
    ).fit()
    given = {"ml_g0": "ml_g0", "ml_g1": "ml_g1", "ml_s": "ml_m"}
    predictions = {"d": {ours: theirs.predictions[name][:, :, 0] for ours, name in given.items()}}
    for score in ("ATE", "ATT"):
        ours = model(TREATED, ml_g=LinearRegression(), score=score, inference="normal")
        assert_same(ours.fit(external_predictions=predictions), theirs, 1e-3)
    bounds = (one.sensitivity_analysis().sensitivity_params["theta"]["upper"] - one.coef for one in (ours, theirs))
    assert_allclose(*bounds, rtol=0.05)


@pytest.mark.parametrize(("level", "control"), [(1, 0), (True, False), ("drug", "control")])
def test_a_single_arm_trial_is_pooled_and_says_what_that_assumes(level, control):
    found = fit(TREATED.assign(d=level), ml_g="linear")
    assert list(found.effects().loc["mean"].index) == [control, level]
    assert abs(found.coef[0] - 1) < 2.5 * found.se[0]
    assert "which the data cannot test" in " ".join(repr(found).split())
    assert found.borrowing().share == pytest.approx(1) and len(found.borrowing().table) == 1
    assert found.describe().columns.unique(0)[:3].tolist() == [level, "target", "external"]
    means = fit(TREATED.assign(d=level), kind=DoubleMLSemiAPOS, ml_g="linear")
    assert_allclose(np.diff(means.coef), found.coef)


def test_pooling_is_set_beside_the_trials_own_analysis(pooled):
    found = pooled.borrowing()
    assert_allclose(found.table.loc["trial alone"], fit(TRIAL, None).summary.iloc[0])
    assert pooled.se[0] < 0.75 * found.table.loc["trial alone", "std err"]
    assert 300 < found.worth < 900 and 0.8 < found.share < 0.95
    crude = TRIAL.groupby("d")["y"].mean().diff().iloc[1]
    assert pooled.compare().loc["unadjusted", "coef"] == pytest.approx(crude)


def test_a_drift_is_measured_and_warned_of(pooled):
    with finds("external_drift"):
        drifted = fit(TRIAL, REGISTER.eval("y = y + 1"), borrow="pooled")
    before, after = (one.borrowing().table.loc["drift"] for one in (pooled, drifted))
    assert after["coef"] - before["coef"] == pytest.approx(1, abs=0.05)
    assert before["std err"] == pytest.approx(np.sqrt(1 / 50 + 1 / 450), rel=0.2)
    # Undoing the drift by a shift gives the estimate with none.
    assert drifted.tipping_point([-1.0]).table["coef"].item() == pytest.approx(pooled.coef[0], abs=0.03)


def test_the_tipping_point_brings_a_limit_to_the_null(pooled):
    found = pooled.tipping_point()
    assert found.arm == 0 and found.shares.item() == pytest.approx(pooled.borrowing().share)
    assert found.shift == pytest.approx(pooled.confint().iloc[0, 0] / found.shares.item(), rel=0.02)


def test_a_shift_of_the_log_odds_undoes_a_drift_in_a_risk():
    def binary(rows, drift, seed):
        risk = expit(rows["age"] - 1 + rows["d"] + drift)
        return rows.assign(y=1 * (np.random.default_rng(seed).random(len(rows)) < risk))

    trial, register = binary(patients(4000, 2, 1.0), 0, 0), binary(patients(20_000, 3, 0.0, 0.5), 1, 1)
    found = fit(trial, register, ml_g="linear")
    truth = np.mean(expit(trial["age"]) - expit(trial["age"] - 1))
    line = found.tipping_point([-1.0]).table.iloc[0]
    assert abs(line["coef"] - truth) < 2.5 * line["std err"] and abs(found.coef[0]) < 3 * found.se[0]


def test_subgroups_borrow_too(pooled):
    lines, alone = (one.effects(by="sex").xs("difference", level="measure") for one in (pooled, fit(TRIAL, None)))
    assert (np.abs(lines["coef"] - 1) < 2.5 * lines["std err"]).all() and (lines["std err"] < alone["std err"]).all()
    assert pooled.effects(by="sex").shares["m"] == pytest.approx(np.mean(TRIAL["sex"] == "m"))


def test_the_trials_probabilities_may_be_a_column_an_array_or_its_blocks_shares():
    trial = TRIAL.assign(site=np.arange(150) % 2)
    trial["p"] = trial.groupby("site")["d"].transform("mean")
    column = fit(trial, ml_m=Known("p"), **PLAIN)
    assert_same(fit(trial, ml_m=Known(trial["p"].to_numpy()), **PLAIN), column)
    assert_same(fit(trial, data={"block_cols": "site"}, ml_m="auto", **PLAIN), column)


def test_a_fitted_propensity_score_is_of_the_trial_alone():
    found = fit(ml_m=LogisticRegression(), **PLAIN)
    assert found.predictions["ml_m"][IN_TRIAL].mean() == pytest.approx(TRIAL["d"].mean(), abs=0.01)


def test_refitted_weights_stand_for_the_trial():
    rows = fit(**PLAIN, refine="iterative").result.first.rows()
    for arm in (0, 1):
        weights = rows.weight * (rows.d == arm)
        assert weights.sum() == pytest.approx(len(TRIAL), rel=0.15)
        assert np.average(STACKED["age"], weights=weights) == pytest.approx(TRIAL["age"].mean(), abs=0.15)


def test_the_control_is_the_arm_that_the_register_names():
    trial = TRIAL.assign(d=np.where(TRIAL["d"] == 0, "usual", np.resize(["low", "high"], 150)))
    options = {"kind": DoubleMLSemiAPOS, "ml_g": "linear", "borrow": "pooled"}
    table = fit(trial, REGISTER.assign(d="Usual"), **options).effects(reference="usual")
    errors = table.loc["mean", "std err"]
    assert errors["usual"] < errors[["low", "high"]].min()
    assert (np.abs(table.loc["difference", "coef"] - 1) < 2.5 * table.loc["difference", "std err"]).all()
    two = fit(trial, REGISTER.assign(d="usual"), treatment_levels=["usual", "high"], **options)
    assert_allclose(two.borrowing().table["coef"].iloc[0], table.loc[("difference", "high"), "coef"], rtol=1e-6)


def test_a_trial_with_two_controls_can_still_pool():
    trial = pd.concat([TREATED, TRIAL[TRIAL["d"] == 0][:2]])
    found = fit(trial, ml_m=0.98, **PLAIN).borrowing()
    assert "trial alone" not in found.table.index and found.share > 0.95


@pytest.mark.slow
def test_a_register_with_other_follow_up_gives_the_uncensored_answer():
    trial, register = patients(600, 2), patients(3000, 3, 0.0, 0.5)
    complete = fit(*(rows.assign(y=1 * (rows["y"] >= 1)) for rows in (trial, register)), borrow="pooled")
    censored = fit(timed(trial, 0.05), timed(register, 1.0), horizon=1.0, borrow="pooled")
    assert abs(censored.coef[0] - complete.coef[0]) < complete.se[0]
    assert_allclose(censored.curves(1.0).loc["difference"].iloc[0, :2], censored.summary.iloc[0, :2])
    assert censored.tipping_point([0], among="censored").table["coef"].item() == pytest.approx(censored.coef[0])
    with finds("external_drift"):
        fit(timed(trial, 0.05), timed(register.eval("y = y + 0.5"), 1.0), horizon=1.0, borrow="pooled")


def test_a_benchmark_refits_both_sources():
    gains = fit(TREATED, ml_g=LinearRegression(), ml_m=LogisticRegression()).sensitivity_benchmark(["age"])
    assert gains["cf_y"].item() == pytest.approx(1.0, abs=0.2) and gains["delta_theta"].item() < -0.3


@pytest.mark.parametrize("trial", [TRIAL, TREATED], ids=["hybrid", "single arm"])
def test_plain_aipw_in_the_comparison_is_the_fit_with_no_refinement(trial):
    line = fit(trial, **PLAIN).compare().loc["labeled-only AIPW"]
    plain = fit(trial, **PLAIN, refine=None)
    assert_allclose([line["coef"], line["std err"]], [plain.coef[0], plain.se[0]], rtol=0.01)


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_a_gap_in_the_register_alone_changes_little(dtype):
    register = REGISTER.assign(sex=REGISTER["sex"].mask(REGISTER.index < 2).astype(dtype))
    whole, gapped = (fit(TREATED, rows, ml_g="linear") for rows in (REGISTER, register))
    assert abs(gapped.coef - whole.coef) < 0.2 * whole.se


@pytest.mark.parametrize(("factor", "warns"), [(1, False), (30.4, True), (1 / 12, True)])
def test_a_single_arm_trial_warns_of_follow_up_in_another_unit(factor, warns, recwarn):
    register = timed(REGISTER, 0.2).eval(f"y = y * {factor}")
    found = fit(timed(TREATED, 0.2), register, horizon=1.0)
    assert ("external_scale" in [finding.code for finding in found.result.warnings]) == warns


def test_longer_follow_up_alone_is_no_other_unit():
    found = fit(timed(TREATED, 8.0), timed(REGISTER, 0.05), horizon=0.1)
    assert "external_scale" not in [finding.code for finding in found.result.findings]


def test_two_codings_of_a_binary_outcome_are_refused_either_way():
    trial, register = (rows.assign(y=1 * (rows["y"] > 1)) for rows in (TREATED, REGISTER))
    for pair in (trial.eval("y = y + 1"), register), (trial, register.eval("y = y + 1")):
        with pytest.raises(ValueError, match="Code it alike"):
            model(*pair)


def test_a_register_that_says_yes_holds_no_controls():
    trial = TRIAL.assign(d=TRIAL["d"].map({0: "placebo", 1: "drug"}))
    with pytest.raises(ValueError, match="must hold controls alone"):
        model(trial, REGISTER.assign(d=1), {"treated": "drug"})


def test_the_arm_that_the_register_joins_is_the_reference():
    trial = TRIAL.assign(d=TRIAL["d"].map({0: "placebo", 1: "active"}))
    found = fit(trial, REGISTER.assign(d="placebo"), kind=DoubleMLSemiAPOS, ml_m="auto", **PLAIN)
    effect = found.effects().loc[("difference", "active"), "coef"]
    assert effect > 0.5
    assert_allclose(found.borrowing().table["coef"].iloc[0], effect)
    assert "active minus placebo" in found.borrowing().verdict
