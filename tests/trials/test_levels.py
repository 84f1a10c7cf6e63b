"""A confounding category with few rows to a level, against fixed effects and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_finds, codes, finds, semi
from scipy.special import expit

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, OverlapWarning


def doctors(on_treatment=1.0, on_outcome=1.5, n=1500, levels=500, seed=0):
    """The effect is 1, and the mean outcome without treatment is that of ``untreated``. Age follows the doctor."""
    rng = np.random.default_rng(seed)
    doctor = rng.integers(levels, size=n)
    strength = rng.normal(size=levels)[doctor]
    age = rng.normal(size=n) + 0.5 * on_treatment * on_outcome * strength
    d = 1 * (rng.random(n) < expit(on_treatment * strength + 0.5 * age))
    untreated = 10 + age + on_outcome * strength + rng.normal(size=n)
    names = np.char.add("dr ", doctor.astype(str))
    return pd.DataFrame({"age": age, "doctor": names, "d": d, "y": untreated + d, "untreated": untreated})


def fit(rows, data=None, **settings):
    data = DoubleMLSemiData(rows, "y", "d", **{"x_cols": ["age", "doctor"]} | (data or {}))
    return DoubleMLSemiIRM(data, **{"n_rep": 1, "n_folds": 3, "random_state": 0} | settings).fit()


def is_within(model):
    return "within_levels" in codes(model.result.findings)


def fixed_effects(rows):
    """Return the estimate and its classical standard error."""
    centred = rows[["y", "d", "age"]] - rows.groupby("doctor")[["y", "d", "age"]].transform("mean")
    x = centred[["d", "age"]].to_numpy()
    coef, squares, *_ = np.linalg.lstsq(x, centred["y"])
    return coef[0], np.sqrt(np.linalg.inv(x.T @ x)[0, 0] * squares[0] / (len(rows) - rows["doctor"].nunique() - 2))


ROWS = doctors()


@pytest.fixture(scope="module")
def model():
    return fit(ROWS)


def test_the_estimate_and_its_error_are_close_to_those_of_fixed_effects(model):
    coef, se = fixed_effects(ROWS)
    assert abs(model.coef[0] - coef) < se and model.se[0] == pytest.approx(se, rel=0.25)
    assert_finds(model, 1.0, fit(ROWS, {"x_cols": ["age"]}).coef[0])


@pytest.mark.parametrize("score", ["ATE", "ATT"])
def test_the_arms_means_count_the_levels_that_lack_an_arm(score):
    means = fit(ROWS, score=score).effects().loc["mean", "coef"]
    untreated = ROWS["untreated"][(ROWS["d"] == 1) | (score == "ATE")].mean()
    assert means.tolist() == pytest.approx([untreated, untreated + 1], abs=0.2)


@pytest.mark.usefixtures("undrawn")
def test_the_result_states_the_assumption_and_the_levels_that_lack_an_arm(model, tmp_path):
    share = (ROWS.groupby("doctor")["d"].nunique() == 1).mean()
    page = model.report(tmp_path / "page.html").read_text("utf-8")
    for text in (repr(model), str(model), repr(model.effects()), page):
        text = " ".join(text.split())
        assert (
            "does not vary with the level" in text and f"{share:.0%} of its {ROWS['doctor'].nunique()} levels" in text
        )


def test_the_bound_on_a_confounder_has_the_weights_own_mean_square(model):
    elements = model.sensitivity_elements
    assert elements["nu2"].item() == pytest.approx(np.mean(elements["riesz_rep"] ** 2))


@pytest.mark.parametrize("seed", range(4))
def test_an_irrelevant_category_is_left_to_the_learners(seed):
    data = DoubleMLSemiData(doctors(0, 0, seed=seed), "y", "d", ["age", "doctor"])
    assert not DoubleMLSemiIRM(data)._settings.study.assigned.hidden


def test_large_levels_and_trials_are_left_to_the_learners_too():
    assert not is_within(fit(doctors(levels=35)))
    assert not is_within(fit(doctors(on_treatment=0).assign(d=np.arange(1500) % 2), ml_m=0.5))


def test_the_finest_of_nested_categories_is_taken():
    rows = doctors(levels=120)
    rows["hospital"] = rows["doctor"]
    rows["doctor"] += np.where(rows.index % 3, "a", "b")
    assert fit(rows, {"x_cols": ["age", "hospital", "doctor"]}).result.study.assigned.column == "doctor"


def test_sampling_that_follows_the_outcome_is_undone_within_levels():
    rows = doctors(n=16_000, levels=2500)
    probability = np.where(rows["y"] - rows["age"] > 10.5, 0.9, 0.2)
    rows = rows.assign(w=1 / probability)[np.random.default_rng(1).random(len(rows)) < probability]
    assert_finds(fit(rows, {"sample_weights": "w"}), 1.0, fit(rows, {"x_cols": ["age"], "sample_weights": "w"}).coef[0])


def test_three_arms_are_compared_within_levels():
    rows = ROWS.assign(d=ROWS["d"] * (1 + ROWS.index % 2))
    rows["y"] = rows["untreated"] + rows["d"]
    data = DoubleMLSemiData(rows, "y", "d", ["age", "doctor"])
    differences = DoubleMLSemiAPOS(data, n_rep=1, n_folds=3, random_state=0).fit().effects().loc["difference"]
    assert (np.abs(differences["coef"] - [1, 2]) < 3 * differences["std err"]).all()


def test_levels_that_are_the_clusters_too_are_compared_within():
    rows = ROWS.assign(cluster=ROWS["doctor"])
    model = fit(rows, {"cluster_cols": "cluster"})
    assert is_within(model) and "cluster_levels" not in codes(model.result.findings)
    assert model.se[0] == pytest.approx(fixed_effects(rows)[1], rel=0.3)


@pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")
def test_the_users_learners_get_a_warning_and_a_second_opinion():
    rows = doctors(n=450, levels=120)
    with finds("sparse_levels", columns=["doctor"]):
        model = semi(DoubleMLSemiData(rows, "y", "d", ["age", "doctor"]), n_folds=3).fit()
    line = model.compare(second_opinion=True).loc["default learners"]
    assert abs(line["coef"] - fixed_effects(rows)[0]) < line["std err"]


def test_a_subgroup_that_is_one_small_level_gets_no_interval_that_is_too_short():
    with pytest.warns(OverlapWarning):
        table = pd.DataFrame(fit(doctors(n=400, levels=80)).effects(by="doctor")).xs("difference", level="measure")
    assert not (table["std err"] < 0.05).any()


def test_the_bound_on_a_confounder_leaves_out_what_the_levels_explain(model):
    assert model.sensitivity_elements["sigma2"].item() == pytest.approx(1.0, rel=0.15)


def test_with_no_unlabeled_rows_it_claims_no_gain_from_them(model):
    assert model.efficiency().equivalent_labeled_rows == pytest.approx(len(ROWS), rel=0.01)
    assert "do not adjust for 'doctor'" in " ".join(repr(model.compare()).split())


def test_a_category_of_few_levels_can_be_sparse_too():
    rows = doctors(n=150, levels=28)
    model, (coef, se) = fit(rows), fixed_effects(rows)
    assert is_within(model) and abs(model.coef[0] - coef) < se


def test_a_centred_column_leaves_a_projections_intercept_alone(model):
    basis = pd.DataFrame({"one": 1.0, "z": np.resize([-1.0, -0.4, 0.4, 1.0], len(ROWS))})
    assert model.cate(basis).summary["std err"].iloc[0] == pytest.approx(model.se[0], rel=0.1)
