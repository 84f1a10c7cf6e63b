"""Subgroups, plans and pages of a fit with a subsample."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from subsampling import assert_near, cohort, hidden, linear, on_outcome

from semidml import Known

ROWS = cohort(4000, seed=1).assign(side=lambda rows: np.where(rows["x"] > 0, "right", "left"))
SAMPLED = hidden(ROWS, "u", on_outcome(ROWS))
OF_U = {"subsample_cols": "u", "proxy_cols": "report"}


@pytest.fixture(scope="module")
def model():
    return linear(SAMPLED, data=OF_U, ml_s=Known("p")).fit()


def differences(model, by):
    return pd.DataFrame(model.effects(by=by)).xs("difference", level="measure")


def test_subgroups_use_all_rows_and_add_up(model):
    groups = model.gate(lambda rows: rows["x"] > 0).summary
    assert_near(groups["coef"], groups["std err"], ROWS.groupby("side")["effect"].mean())
    assert np.average(groups["coef"], weights=ROWS.groupby("side").size()) == pytest.approx(model.coef[0])
    for same in ("side", ROWS[["side"]]):
        assert_allclose(model.gate(same).summary.iloc[:, :2], groups.iloc[:, :2])


def test_groups_of_the_missing_covariate_itself(model):
    truth = ROWS.groupby(ROWS["u"] > 0)["effect"].mean()
    imputed = differences(model, lambda rows: rows["u"] > 0)
    # Made by the user, the second group holds only complete rows, and the first holds all incomplete ones.
    made = differences(model, (SAMPLED["u"] > 0).to_frame("high"))
    for table in (imputed, made):
        assert_near(table["coef"], table["std err"], truth)
    assert (imputed["std err"].to_numpy() < made["std err"].to_numpy()).all()
    for basis in (["x", "u"], SAMPLED[["x", "u"]].assign(one=1.0)[["one", "x", "u"]]):
        lines = model.cate(basis).summary
        assert_near(lines["coef"], lines["std err"], [1, 1, 0.5])


def test_the_crude_figures_are_those_of_all_rows(model):
    by_arm = ROWS.groupby("d")
    crude = model.compare().loc["unadjusted"]
    assert crude["coef"] == pytest.approx(by_arm["y"].mean().diff()[1])
    assert crude["std err"] == pytest.approx(np.hypot(*by_arm["y"].sem()), rel=1e-3)
    table = model.describe()
    assert_allclose(table.loc["x", [(0, "mean"), (1, "mean")]].iloc[0], by_arm["x"].mean())
    assert table.loc["x", ("target", "mean")].item() == pytest.approx(ROWS["x"].mean())
    assert_allclose(table.loc["u", [(0, "mean"), (1, "mean")]].iloc[0], by_arm["u"].mean(), atol=0.1)
    assert table.flow.loc["all covariates observed", "total"] == SAMPLED["u"].count()


@pytest.mark.parametrize("named", [[], "d"])
def test_the_page_of_a_case_cohort_study_weights_its_crude_difference(tmp_path, undrawn, named):
    rows = hidden(ROWS, "d", on_outcome(ROWS))
    model = linear(rows, data={"subsample_cols": named}, ml_s=Known("p")).fit()
    means = rows.groupby("d").apply(lambda arm: np.average(arm["y"], weights=1 / arm["p"]))
    assert model.compare().loc["unadjusted", "coef"] == pytest.approx(means[1] - means[0], abs=0.02 if named else 1e-9)
    page = html.unescape(re.sub("<[^>]+>", "", model.report(tmp_path / "page.html").read_text("utf-8")))
    assert "but with the weights of the sampling" in page and "0.15 to 0.7" in page


def test_the_plan_predicts_a_larger_subsample():
    pilot, larger = (linear(hidden(ROWS, "u", share), data=OF_U, ml_s=share).fit() for share in (0.15, 0.6))
    planned = pilot.plan(validated=int((ROWS["draw"] < 0.6).sum())).table["se"].item()
    assert planned == pytest.approx(larger.se[0], rel=0.1) and planned < 0.85 * pilot.se[0]
    assert pilot.plan().table["se"].iloc[0] == pytest.approx(pilot.se[0])
    assert pilot.plan(width=4 * planned).cheapest["validated"] < 0.6 * len(ROWS)


def test_a_plan_of_rows_counts_those_with_a_treatment():
    model = linear(hidden(ROWS, "d"), data={"proxy_cols": "code"}, ml_s=0.25).fit()
    m = int((ROWS["draw"] < 0.25).sum())
    assert model.plan(4 * m, 4 * (len(ROWS) - m)).table["se"].item() == pytest.approx(model.se[0] / 2)


def test_chosen_rows_beat_random_ones():
    pilot = linear(hidden(ROWS, "d", 0.08), data={"proxy_cols": "code"}, ml_s=0.08).fit()
    wave = pilot.choose_labels(600)
    has = (ROWS["draw"] < 0.08) | wave["chosen"]
    assert wave["chosen"].sum() == 600 and has.sum() == 600 + (ROWS["draw"] < 0.08).sum()
    second = linear(ROWS.assign(d=ROWS["d"].where(has)), data={"proxy_cols": "code"}, ml_s=Known(wave["probability"]))
    assert_near(second.fit().coef, second.se, 1)
    assert second.se[0] < 0.95 * pilot.plan(validated=int(has.sum())).table["se"].item()


def test_the_bound_for_an_omitted_confounder_is_that_of_the_complete_table(model):
    def reach(model):
        return model.sensitivity_analysis().sensitivity_params["theta"]["upper"] - model.coef

    assert reach(model) == pytest.approx(reach(linear(ROWS).fit()), rel=0.15)


def test_a_policy_tree_finds_who_gains(model):
    tree = model.policy_tree(["x"], depth=1)
    assert tree.predict(pd.DataFrame({"x": [-2.5, 1.0]}))["pred_treatment"].tolist() == [0, 1]
