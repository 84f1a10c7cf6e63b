"""block_cols, against the paired t-test, regressions with block effects, and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, finds, semi
from numpy.testing import assert_allclose
from scipy import stats

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Known
from semidml.scores.groups import GroupVariance


def trial(pattern, n_blocks, seed=0):
    """The blocks' effects have a standard deviation of 3, the noise one of 1, and each dose adds 1."""
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(n_blocks), len(pattern))
    d = np.concatenate([rng.permutation(pattern) for _ in range(n_blocks)])
    x = rng.normal(size=len(d))
    effects = 3 * stats.norm.ppf((np.arange(n_blocks) + 0.5) / n_blocks)
    return pd.DataFrame({"x": x, "block": block, "d": d, "y": 10 + x + effects[block] + d + rng.normal(size=len(d))})


def fit(rows, data=None, **settings):
    data = DoubleMLSemiData(rows, "y", "d", **{"x_cols": ["x"], "block_cols": "block"} | (data or {}))
    return DoubleMLSemiIRM(data, **{"n_rep": 1, "random_state": 0} | settings).fit()


def regression(rows, names=("d", "x")):
    rows = rows.dropna()
    x = pd.concat([rows[list(names)], pd.get_dummies(rows["block"])], axis=1).to_numpy(float)
    return sm.OLS(rows["y"].to_numpy(), x).fit()


def test_the_unadjusted_row_of_pairs_is_the_paired_t_test():
    rows = trial([0, 1], 15)
    pairs = rows.pivot(index="block", columns="d", values="y")
    test = stats.ttest_rel(pairs[1], pairs[0])
    line = fit(rows).compare().loc["unadjusted"]
    assert line["coef"] / line["std err"] == pytest.approx(test.statistic)
    assert_allclose(line.iloc[2:4].astype(float), test.confidence_interval(), atol=0.1 * line["std err"])


@pytest.mark.parametrize(("pattern", "n_blocks"), [([0, 1] * 25, 4), ([0, 1] * 2, 50), ([0, 1, 1], 80), ([0, 1], 200)])
@pytest.mark.parametrize("lost", [0, 0.2])
def test_blocks_of_any_size_get_full_credit(pattern, n_blocks, lost):
    rows = trial(pattern, n_blocks)
    rows["y"] = rows["y"].mask(np.random.default_rng(1).random(len(rows)) < lost)
    model, expected = fit(rows), regression(rows)
    assert model.se[0] == pytest.approx(expected.bse[0], rel=0.2)
    assert abs(model.coef[0] - expected.params[0]) < 0.6 * expected.bse[0]
    assert model.se[0] < 0.5 * fit(rows, {"block_cols": None}, ml_m=np.mean(pattern)).se[0]


def test_the_slopes_are_those_within_blocks():
    rows = trial([0, 1], 200)
    rows["x"] += stats.norm.ppf((rows["block"] + 0.5) / 200)  # it now stands in for the blocks, which add nothing to it
    assert fit(rows).se[0] == pytest.approx(regression(rows).bse[0], rel=0.1)


def test_pairs_with_few_outcomes_keep_those_of_broken_pairs():
    rows = trial([0, 1], 1000)
    noise = np.random.default_rng(2).normal(size=(2, 2000))
    rows["y"] = (rows["x"] + rows["d"] + noise[0]).where(noise[1] > 1)
    assert fit(rows).se[0] < 1.1 * fit(rows, {"block_cols": None}, ml_m=0.5).se[0]


def test_the_users_learners_get_the_credit_too():
    rows = trial([0, 1], 200)
    model = semi(DoubleMLSemiData(rows, "y", "d", block_cols="block"), ml_m=0.5).fit()
    assert model.se[0] == pytest.approx(regression(rows).bse[0], rel=0.15)
    assert np.sqrt(np.mean(model.psi**2) / len(rows)) == pytest.approx(model.se[0], rel=0.02)


@pytest.mark.parametrize(
    "alpha", [[1, -1], [3, -1, -1, -1], [1, 1, -1, -1], [2, 2, -1, -1, -1, -1], [1, 1, 1, 0, -1, -1], [1] * 6]
)
def test_the_variance_is_unbiased_whatever_the_weights_of_a_block(alpha):
    """With any block effect, and whether or not the weights cancel it."""
    rng = np.random.default_rng(0)
    block, weights = np.repeat(np.arange(100), len(alpha)), np.tile(alpha, 100).astype(float)
    influence = weights[:, None] * (3 * rng.normal(size=(100, 2000))[block] + rng.normal(size=(len(block), 2000)))
    rows = np.arange(len(block))
    changed = GroupVariance.of(rows, rows, block, weights[:, None])(influence)
    assert_allclose(changed.sum(axis=0), influence.sum(axis=0), atol=1e-8)
    assert np.mean(np.sum(changed**2, axis=0)) == pytest.approx(
        100 * (9 * sum(alpha) ** 2 + np.dot(alpha, alpha)), rel=0.04
    )


def test_with_no_ml_m_each_block_has_its_own_share():
    low, high = trial([0, 0, 0, 1] * 20, 2), trial([0, 1, 1, 1] * 20, 2, seed=1)
    rows = pd.concat([low, high.assign(block=high["block"] + 2, y=high["y"] + 6)], ignore_index=True)
    model = fit(rows)
    assert abs(model.coef[0] - regression(rows).params[0]) < 0.3 * model.se[0]
    assert np.diff(rows.groupby("d")["y"].mean())[0] > 3
    assert_same(model, fit(rows, ml_m=Known(rows.groupby("block")["d"].transform("mean").to_numpy())))
    with finds("known_contradicted", columns=["block"]):
        fit(rows, ml_m=0.5)


def test_an_unfinished_block_is_kept():
    rows = trial([0, 1, 0, 1], 30)[:-3]
    assert fit(rows).se[0] == pytest.approx(regression(rows).bse[0], rel=0.15)


def test_several_columns_are_crossed_and_are_no_covariates():
    rows = trial([0, 1], 60)
    split = rows.drop(columns="block").assign(
        site=np.where(rows["block"] < 30, "north", "south"), pair=rows["block"] % 30
    )
    model = fit(split, {"x_cols": None, "block_cols": ["site", "pair"]}, ml_g="linear")
    assert model._dml_data.x_cols == ["x"]
    assert_same(model, fit(rows, ml_g="linear"))
    arrays = DoubleMLSemiData.from_arrays(rows[["x"]], rows["y"], rows["d"], block_cols=rows["block"])
    assert_same(model, DoubleMLSemiIRM(arrays, "linear").fit())


def test_three_arms_are_compared_within_blocks():
    rows = trial([0, 1, 2], 100)
    model = DoubleMLSemiAPOS(DoubleMLSemiData(rows, "y", "d", block_cols="block"), n_rep=1, random_state=0).fit()
    expected = regression(rows.assign(one=rows["d"] == 1, two=rows["d"] == 2), ["one", "two", "x"])
    differences = model.effects().loc["difference"]
    assert_allclose(differences["std err"], expected.bse[:2], rtol=0.15)
    assert_allclose(differences["coef"], expected.params[:2], atol=0.6 * expected.bse[0])


def test_pairs_of_clusters_get_the_credit():
    clusters = trial([0, 1], 20).rename_axis("cluster").reset_index()
    rows = clusters.loc[clusters.index.repeat(10)].reset_index(drop=True)
    noise = np.random.default_rng(1).normal(size=(2, len(rows)))
    rows = rows.assign(y=rows["y"] - rows["x"] + noise[0], x=noise[1])
    means = rows.groupby(["block", "d"])["y"].mean().unstack()
    model = fit(rows, {"cluster_cols": "cluster"})
    assert model.se[0] == pytest.approx(stats.sem(means[1] - means[0]), rel=0.1)
    assert model.result.inference.reps[0].reference.df[0] < 20


def test_a_subgroup_that_cuts_across_pairs_keeps_its_own_effect():
    rows = trial([0, 1], 1500)
    rows["group"] = np.random.default_rng(1).integers(2, size=len(rows))
    rows["y"] += 2 * rows["d"] * rows["group"]
    table = pd.DataFrame(fit(rows).effects(by="group")).xs("difference", level="measure")
    assert (np.abs(table["coef"] - [1, 3]) < 2.5 * table["std err"]).all()


def test_unlabeled_rows_need_no_block_and_may_be_streamed(tmp_path):
    rows = trial([0, 1] * 20, 6)
    census = pd.DataFrame({"x": np.random.default_rng(1).normal(0.3, 1, 800)})
    census.to_parquet(tmp_path / "census.parquet")
    loaded, streamed = (fit(rows, {"unlabeled": given}, beta=0.0) for given in (census, tmp_path / "census.parquet"))
    assert_allclose(loaded.effects()["std err"], streamed.effects()["std err"], rtol=1e-9)
    assert loaded.se[0] < 1.3 * regression(rows).bse[0]


def test_a_covariate_on_a_subsample_keeps_the_credit():
    rows = trial([0, 1], 300)
    model = fit(rows.assign(x=rows["x"].where(rows.index % 5 < 3)), {"subsample_cols": "x"})
    assert model.se[0] < 0.6 * fit(rows, {"block_cols": None}, ml_m=0.5).se[0]
    assert abs(model.coef[0] - 1) < 3 * model.se[0]


@pytest.mark.parametrize("ml_m", [0.5, "auto"])
def test_blocks_that_are_given_as_strata_are_pointed_out(ml_m):
    with finds("strata_or_blocks", columns=["block"]) as found:
        fit(trial([0, 1] * 25, 4), {"block_cols": None, "strata_cols": "block"}, ml_m=ml_m)
    assert "block_cols" in found[0].remedy


@pytest.mark.usefixtures("undrawn")
def test_the_methods_text_names_the_blocks(tmp_path):
    page = " ".join(fit(trial([0, 1], 40)).report(tmp_path / "page.html").read_text("utf-8").split())
    assert "randomized within 40 pairs" in page and "allow for the randomization within blocks" in page
