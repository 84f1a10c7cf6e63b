"""A target that is known by its margins, against the formulas written out and known truths."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from helpers import assert_finds, assert_same, external, labeled_only, result, semi
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import root

from semidml import BalanceError, DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Margins, SemiDMLWarning

VALUES = {"age": (55.0, 8.0), "male": 0.6, "stage": {"I": 0.2, "II": 0.3, "III": 0.5}}
X = ["age", "male", "stage", "bmi"]


def trial(seed=0, m=600):
    """The effect is (age - 50) / 5 + male, which is 1.6 in the target and 0.4 in the trial."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.normal(50, 10, m), "male": 1 * (rng.random(m) < 0.4), "bmi": rng.normal(25, 4, m)})
    rows = rows.assign(stage=rng.choice(["I", "II", "III"], m), d=rng.integers(2, size=m))
    effect = (rows["age"] - 50) / 5 + rows["male"]
    return rows.assign(y=rows["bmi"] / 4 + rows["d"] * effect + rng.normal(size=m), site=np.arange(m) % 37)


ROWS = trial()


def data(rows=ROWS, values=VALUES, n=150, medians=None, **options):
    return DoubleMLSemiData(rows, "y", "d", X, unlabeled=Margins(values, n, medians), **options)


def by_hand(rows, phi, n, survey=1.0, units=None):
    """Return the estimate and the standard error of the design's formula, with a median of 26 for bmi too."""
    age = rows["age"]
    c = [(age - 55) / 10, (age**2 - 55**2 - 8**2) / 1000, rows["male"] - 0.6, (rows["bmi"] <= 26) - 0.5]
    c = np.transpose([*c, (rows["stage"] == "I") - 0.2, (rows["stage"] == "II") - 0.3]).astype(float)
    q = survey * np.exp(c @ root(lambda b: (q := survey * np.exp(c @ b)) @ c / q.sum(), np.zeros(6), tol=1e-13).x)
    q /= q.sum()
    covariance = (c.T * q) @ c
    g = np.linalg.solve(covariance, (q * phi) @ c)
    terms = q * (phi - q @ phi - c @ g)
    variance = terms @ terms if units is None else np.bincount(units, terms).var(ddof=1) * (units.max() + 1)
    return q @ phi, np.sqrt(variance + g @ covariance @ g / (n or np.inf))


@pytest.mark.filterwarnings("ignore:The known ml_m does not fit")  # one draw in 300 is that unbalanced by chance
@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([None, 40, 300]), st.booleans(), st.booleans())
def test_given_predictions_give_the_formula(seed, n, is_weighted, is_clustered):
    rows = trial(seed)
    mu0, mu1, survey = rows["bmi"] / 5, rows["age"] / 8, np.random.default_rng(seed).uniform(1, 2, len(rows))
    options = {"sample_weights": survey if is_weighted else None, "cluster_cols": "site" if is_clustered else None}
    model = semi(data(rows, n=n, medians={"bmi": 26}, **options), ml_m=0.5, inference="normal")
    model.fit(external_predictions=external(ml_g0=mu0, ml_g1=mu1))
    phi = (mu1 - mu0 + 2 * np.where(rows["d"], rows["y"] - mu1, mu0 - rows["y"])).to_numpy()
    expected = by_hand(rows, phi, n, survey if is_weighted else 1.0, rows["site"].to_numpy() if is_clustered else None)
    assert_allclose(result(model), expected, rtol=1e-8)
    assert_allclose((2 * model.framework).ses, 2 * model.se)


def test_a_single_arm_is_plain_maic_with_the_defaults():
    rows = ROWS.assign(d="drug", y=1 * (ROWS["y"] > 7))
    model = DoubleMLSemiAPOS(data(rows, medians={"bmi": 26}), random_state=0).fit()
    coef, se = by_hand(rows, rows["y"].to_numpy(), 150)
    assert model.coef[0] == pytest.approx(coef, abs=1e-7)
    assert model.se[0] == pytest.approx(se) and 1.97 * se < np.ptp(model.confint().to_numpy()) / 2 < 1.1 * 1.96 * se
    assert "the risk of 'y' would" in repr(model) and model.beta == 0


def test_a_single_arm_goes_to_a_sample_of_the_target_too():
    rows = ROWS[ROWS["d"] == 1]
    target = trial(1)[X].query("male == 1")
    model = DoubleMLSemiAPOS(DoubleMLSemiData(rows, "y", "d", X, unlabeled=target), beta=0.0, random_state=0).fit()
    assert abs(model.coef[0] - (25 / 4 + 1)) < 3 * model.se[0]


def test_a_covariate_with_no_margin_still_adjusts_for_confounding():
    rows = trial(m=1500)
    rows = rows[np.random.default_rng(1).random(len(rows)) < np.where(rows["d"] == (rows["bmi"] > 25), 1, 0.3)]
    model = DoubleMLSemiIRM(data(rows, n=None), random_state=0).fit()
    assert_finds(model, 1.6, labeled_only(model))
    alone = DoubleMLSemiIRM(DoubleMLSemiData(rows, "y", "d", X), refine=None, random_state=0).fit()
    assert_allclose(model.compare().loc["labeled-only AIPW"].iloc[:2].to_numpy(float), result(alone))


def test_diagnostics_show_the_margins_before_and_after():
    found = semi(data(medians={"bmi": 26}), ml_m=0.5).fit().diagnostics()
    table = found.margins
    assert_allclose(table["after"], table["target"], rtol=1e-3)
    assert_allclose(table["target"], [55, 8, 0.6, 0.2, 0.3, 0.5, 26])
    assert_allclose(table.loc["age", "before"], [ROWS["age"].mean(), ROWS["age"].std(ddof=0)])
    assert found.effective_sample_size == pytest.approx(found.arms["effective rows"].sum(), rel=0.02)
    assert f"{found.effective_sample_size:.1f}" in repr(found) and "share of III" in found._repr_html_()


def test_the_margins_error_reaches_every_report():
    exact, rough = (semi(data(n=n), ml_m=0.5).fit() for n in (None, 30))
    assert rough.coef == exact.coef and rough.se > 2 * exact.se
    assert rough.efficiency().se_limit == pytest.approx(exact.se[0])
    assert rough.plan(l=300).table["se"].item() == pytest.approx(semi(data(n=300), ml_m=0.5).fit().se[0])
    assert rough.gate(pd.Series("all", ROWS.index)).summary["std err"].item() == pytest.approx(rough.se[0])
    bounds = rough.sensitivity_analysis(cf_y=0.0, cf_d=0.0).sensitivity_params
    assert_allclose(bounds["se"]["lower"], rough.se)
    assert rough.bootstrap(n_rep_boot=4000).boot_t_stat.std() == pytest.approx(1, abs=0.04)
    both = doubleml.concat([rough.framework, rough.framework])
    assert_allclose((both + both).ses, 2 * rough.se[0])


def test_a_benchmark_drops_the_margin_with_its_covariate():
    model = semi(data(values={"age": 55.0}), ml_m=0.5).fit()
    short = semi(DoubleMLSemiData(ROWS, "y", "d", X[1:]), ml_m=0.5).fit()
    assert abs(model.sensitivity_benchmark(["age"])["delta_theta"].item()) == pytest.approx(
        abs(model.coef - short.coef)
    )


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        (ROWS.astype({"male": bool, "stage": "category"}), VALUES | {"male": {True: 0.6, False: 0.4}}),
        (ROWS.astype({"male": "Int8", "age": "Float64"}), VALUES | {"male": (0.6, 0.49), "age": [55, 8]}),
        (ROWS.astype({"male": "category"}), VALUES | {"stage": pd.Series({"i": 0.2, "II ": 0.3, "III": 0.5, "IV": 0})}),
        (ROWS, pd.Series(VALUES | {"stage": {"I": 0.198, "II": 0.297, "III": 0.495}, "male": {"1": 0.6, "0": 0.4}})),
    ],
)
def test_other_forms_of_the_same_table_agree(rows, values):
    assert_same(semi(data(rows, values), ml_m=0.5).fit(), semi(data(), ml_m=0.5).fit(), 1e-8)


def test_rounded_proportions_of_every_level_are_matched_as_nearly_as_they_can_be():
    rows = pd.get_dummies(ROWS, columns=["stage"])
    target = Margins({"stage_I": 0.33, "stage_II": 0.17, "stage_III": 0.51})
    table = semi(DoubleMLSemiData(rows, "y", "d", unlabeled=target), ml_m=0.5).fit().diagnostics().margins
    assert_allclose(table["after"], table["target"], atol=0.005)


@pytest.mark.parametrize(
    ("values", "query"), [({"male": 1}, "male == 1"), ({"stage": {"I": 0.4, "II": 0.6}}, "stage != 'III'")]
)
def test_a_share_of_nothing_leaves_those_rows_out(values, query):
    rows = ROWS.assign(d=1)
    means = [
        DoubleMLSemiAPOS(data(own, values | {"age": 52}), refine=None, n_folds=2, random_state=0).fit().coef
        for own in (rows, rows.query(query))
    ]
    assert_allclose(*means)


def test_a_median_with_many_ties_only_bounds_each_side():
    rows = ROWS.assign(age=np.arange(len(ROWS)) % 10 // 6 + np.arange(len(ROWS)) % 10 // 9)  # 60%, 30% and 10%
    same, higher = (semi(data(rows, {}, None, {"age": median}), ml_m=0.5).fit() for median in (0, 1))
    assert same.diagnostics().effective_sample_size == pytest.approx(len(rows))
    found = higher.diagnostics()
    assert found.margins.to_numpy().tolist() == [[0, 1, 1]]
    assert found.effective_sample_size == pytest.approx(len(rows) / (0.5**2 / 0.6 + 0.5**2 / 0.4), rel=1e-4)
    assert higher.efficiency().se_limit < higher.se[0]  # the halfway point is in doubt, although n is None


def test_weights_that_do_not_average_1_in_the_target_warn():
    with pytest.warns(SemiDMLWarning, match="weights average 1.5 over the target"):
        semi(data(), ml_m=0.5, weights=ROWS["male"].to_numpy() / 0.4).fit()


def test_margins_out_of_reach_together_name_only_those_at_fault():
    rows = ROWS.assign(bmi=ROWS["age"] / 2 + ROWS["bmi"] / 100)
    with pytest.raises(BalanceError, match=r"margins of \['age', 'bmi'\] together"):
        semi(data(rows, VALUES | {"bmi": 22.0}))
    with pytest.raises(BalanceError, match=r"margins of \['age'\]: "):
        semi(data(values=VALUES | {"age": (55, 60)}))


def test_arrays_and_doubleml_data_take_margins():
    rows = ROWS[["age", "bmi", "y", "d"]]
    expected = semi(DoubleMLSemiData(rows, "y", "d", unlabeled=Margins({"age": 55}))).fit()
    arrays = DoubleMLSemiData.from_arrays(*np.hsplit(rows.to_numpy(), [2, 3]), x_unlabeled=Margins({"X1": 55}))
    theirs = DoubleMLSemiData.from_doubleml(doubleml.DoubleMLData(rows, "y", "d"), Margins({"age": 55}))
    assert_same(semi(arrays).fit(), expected)
    assert_same(semi(theirs).fit(), expected)
