"""What must hold exactly on any design of the sweep, with the default learners."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from designs import HORIZON, LEVELS, Study, pooled_design, random_design
from helpers import semi
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

from semidml import DoubleMLSemiData, Known
from semidml.datasets import make_one_sample
from semidml.render.page.references import REFERENCES
from semidml.superlearners.outcome import outcome_kind

# So few rows overlap badly, and both sides of each comparison warn alike.
pytestmark = pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
seeds = st.integers(0, 10**6)
examples = settings(max_examples=12)
KNOWN = ("known by stratum", "known by outcome")


def small_study(seed, **forced):
    rng = np.random.default_rng(seed)
    design = random_design(rng, outcomes=160, **forced)
    design.external = "safe" if design.external == "pooled" else design.external  # it has a test of its own
    study = Study(design)
    return study, study.observed(study.sample(rng))


def fit(study, rows, data=None, **changes):
    return study.model(study.data(rows, **data or {}), 0, n_folds=2, **changes).fit()


def in_other_units(study, rows, shift, unit):
    """Return the rows and the data's arguments with a new origin and unit of the outcome."""
    register = study.register(rows)
    register = register if register is None else register.assign(y=shift + unit * register["y"])
    return rows.assign(y=shift + unit * rows["y"]), {"external_controls": register}


def lines(model, **options):
    return pd.DataFrame(model.effects(**options))[["coef", "std err"]].drop(["ratio", "odds ratio"], errors="ignore")


def assert_agree(one, other):
    assert_allclose(one, other, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@examples
@given(seeds, st.sampled_from(KNOWN))
def test_a_column_an_array_and_a_dict_by_arm_agree(seed, response):
    study, rows = small_study(seed, assignment="known by stratum", response=response)
    levels = LEVELS[study.levels]
    arrays = {"ml_m": Known({LEVELS[arm]: rows[f"e{arm}"].to_numpy() for arm in study.levels})}
    may_be_in = {level: (rows["d"] == level) | (study.costly == "d") for level in levels}  # imputed arms count too
    arrays["ml_r"] = Known({level: rows["r"].where(may_be_in[level] & rows["responds"]) for level in levels})
    if study.design.labeling in KNOWN:
        arrays["ml_s"] = Known(rows["s"].where(rows["seen"]).to_numpy())
    assert_agree(lines(fit(study, rows)), lines(fit(study, rows, **arrays)))


@pytest.mark.slow
@examples
@given(seeds)
def test_a_column_that_is_constant_in_each_arm_is_those_numbers(seed):
    study, rows = small_study(seed, assignment="known constant", response="known by outcome", proxies=False)
    by_level = dict(zip(LEVELS, [0.5, 0.6, 0.8], strict=True))
    rows = rows.assign(r=rows["d"].map(by_level))
    numbers = {"ml_r": {level: by_level[level] for level in LEVELS[study.levels]}}
    numbers["ml_m"] = {LEVELS[arm]: study.assigned[0, arm] for arm in study.levels}
    columns, constants = fit(study, rows), fit(study, rows, **numbers)
    assert_agree(lines(columns), lines(constants))
    assert_agree(*(model.sensitivity_elements["nu2"] for model in (columns, constants)))
    assert_agree(*(model.diagnostics().arms for model in (columns, constants)))


@pytest.mark.slow
@examples
@given(seeds, st.floats(1e-3, 1e3))
@example(34072, 0.001)  # the iterative step
def test_the_scale_of_each_samples_weights_does_not_matter(seed, scale):
    study, rows = small_study(seed, survey=True)
    is_apart = study.design.sampling == "two-sample"
    scaled = rows.assign(weight=rows["weight"] * np.where(rows["seen"] | (not is_apart), scale, 7.0))
    assert_agree(lines(fit(study, rows)), lines(fit(study, scaled)))


@pytest.mark.slow
@examples
@given(seeds, st.sampled_from(["3", "2 of 3"]), st.randoms())
def test_the_order_of_the_arms_does_not_matter(seed, arms, random):
    study, rows = small_study(seed, arms=arms)
    levels = LEVELS[study.levels].tolist()
    shuffled = random.sample(levels[1:], len(levels) - 1) + levels[:1]
    table = lines(fit(study, rows))
    assert_agree(table, lines(fit(study, rows, treatment_levels=shuffled), reference=levels[0]).loc[table.index])


@pytest.mark.slow
@examples
@given(seeds, st.floats(-1000, 1000), st.floats(0.01, 100))
@example(999999, 0.0, 3.0)
def test_the_outcomes_origin_moves_only_the_means_and_its_unit_scales_all(seed, shift, unit):
    study, rows = small_study(seed, binary=False, population="nhefs", survival="no")
    # A skewed outcome that a shift makes positive gains the log-linear base learner, as the manual says.
    assume(outcome_kind(shift + unit * rows["y"].dropna().to_numpy()) == "real")
    expected = unit * lines(fit(study, rows))
    expected.loc[["mean"], "coef"] += shift
    assert_agree(lines(fit(study, *in_other_units(study, rows, shift, unit))), expected)


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds, st.sampled_from(["risk", "rmst"]), st.floats(0.01, 1000))
def test_the_unit_of_time_scales_restricted_means_and_leaves_risks(seed, measure, unit):
    study, rows = small_study(seed, survival=measure)
    model, scaled = fit(study, rows), fit(study, *in_other_units(study, rows, 0, unit), horizon=unit * HORIZON)
    assert_agree(lines(scaled), lines(model) * (unit if measure == "rmst" else 1))
    curves = model.curves()
    assert_agree(scaled.curves()["coef"], curves["coef"])
    risks = curves.loc["risk", "coef"].unstack("arm")
    assert (risks.diff()[1:] >= 0).all(axis=None) and risks.min(axis=None) >= 0 and risks.max(axis=None) <= 1
    if measure == "risk" and study.design.n_rep != 3 and lines(model).loc["mean", "coef"].between(0, 1).all():
        assert_agree(curves.xs(HORIZON, level="time"), model.effects()[: len(study.levels) * 2 - 1])


@pytest.mark.slow
@examples
@given(seeds)
def test_the_outcomes_of_an_arm_that_is_left_out_do_not_matter(seed):
    study, rows = small_study(seed, arms="2 of 3", subsample="none")  # they may have decided who is in a subsample
    hidden = {name: rows[name].mask(rows["d"] == LEVELS[1]) for name in rows.filter(["y", "status"])}
    one, other = fit(study, rows), fit(study, rows.assign(**hidden))
    assert_agree(lines(one), lines(other))
    assert repr(one.plan()) == repr(other.plan())


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@settings(max_examples=24, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seeds)
def test_every_report_runs_or_refuses_with_a_reason(tmp_path_factory, seed):
    study, rows = small_study(seed)
    design = study.design
    if design.clusters and not design.strata and rows["cluster"].nunique() % 2:
        rows = rows[rows["cluster"] != rows["cluster"].iloc[0]]  # on uneven folds gate differs, as tested below
    model = fit(study, rows)
    assert np.isfinite(lines(model)).all(axis=None)
    assert np.isfinite(model.compare()["coef"]).all()
    assert model.efficiency().variance == pytest.approx(lines(model).loc["difference"].iloc[-1, 1] ** 2)
    assert (model.plan().table["se"] > 0).all()
    assert np.isfinite(model.diagnostics().arms).all(axis=None)
    assert all(len(values) == len(rows) for values in [model.psi, *model.predictions.values()])
    assert model.nuisance_loss.keys() == model.predictions.keys()
    assert_agree(lines(pickle.loads(pickle.dumps(model))), lines(model))
    assert "Fit Summary" in str(model)
    page = model.report(tmp_path_factory.mktemp("report") / "page.html", by=study.groups).read_text("utf-8")
    assert "<h2>Subgroups" in page and not re.search(r"\b(nan|np\.)\b", page)
    methods, listed = page.split(">References<")
    for author in {short.split()[0].rstrip(",") for short in REFERENCES}:
        assert (f"({author}" in methods) == (f">{author}" in listed), author
    pyplot.close("all")
    by_group = pd.DataFrame(model.effects(by=study.groups)).xs("difference", level="measure")
    assert_agree(np.sort(by_group.iloc[:, :2], axis=0), np.sort(model.gate(study.groups).summary.iloc[:, :2], axis=0))
    assert (model.cate("age").summary["std err"] > 0).all()
    if design.response != "complete" or design.sampling != "no unlabeled rows" or study.has_margins:
        assert_agree(model.tipping_point([0]).table.iloc[0], model.effects().loc["difference"].iloc[-1])
    for_missing = design.proxies or design.sampling == "no unlabeled rows"
    refusals = {
        model.sensitivity_analysis: design.proxies and "with proxy_cols most are imputed",
        model.curves: not study.is_survival and "is for a time-to-event outcome",
        model.overlap_rule: study.has_margins and "Margins has none",
        model.bootstrap: design.clusters and "cluster",
        lambda: model.choose_labels(5): not study.has_subsample
        and (
            (design.response == "complete" and "rows that have no outcome yet")
            if for_missing
            else (design.sampling == "two-sample" and "would change what that sample stands for")
        ),
    }
    for report, reason in refusals.items():
        if reason:
            with pytest.raises((ValueError, NotImplementedError), match=reason):
                report()
        else:
            report()
    if not design.proxies:
        bounds = model.sensitivity_params["theta"]
        assert (bounds["lower"] < bounds["upper"]).all()


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, st.sampled_from(["no", "risk"]))
@example(0, "rmst")
def test_streamed_rows_give_the_same_answers(tmp_path_factory, seed, survival):
    fixed = {"sampling": "two-sample", "beta": 0.0, "labeling": "fitted", "score": "ATE", "proxies": False}
    study, rows = small_study(seed, **fixed, subsample="none", survival=survival)
    assume(study.design.clusters or not study.design.strata)
    path = tmp_path_factory.mktemp("census") / "census.parquet"
    rows.loc[~rows["seen"], rows.columns.intersection([*study.x, "cluster", "band", "weight"])].to_parquet(path)
    loaded, streamed = fit(study, rows), fit(study, rows, {"unlabeled": path})
    assert_agree(lines(loaded), lines(streamed))
    if study.is_survival:
        assert_agree(loaded.curves(joint=True), streamed.curves(joint=True))
        assert_agree(*(model.tipping_point([1], among="censored").table for model in (loaded, streamed)))
    bounds = (model.sensitivity_analysis().sensitivity_params for model in (loaded, streamed))
    assert_agree(*([each["theta"]["upper"], each["se"]["upper"]] for each in bounds))


def test_with_uneven_folds_of_clusters_only_doublemls_own_estimate_weighs_the_folds():
    """Both are DoubleML's ways: its estimate counts each fold by its clusters, and its gate counts all rows alike."""
    frame = make_one_sample(400, 1.0, random_state=0).frame.assign(school=np.arange(400) % 25)
    model = semi(DoubleMLSemiData(frame, "y", "d", cluster_cols="school"), n_folds=2).fit()
    groups = (frame["x1"] > 0).to_frame("high").astype(str)
    rows = frame.assign(psi=model.psi_elements["psi_b"].ravel(), high=groups["high"], weight=0.0)
    for _, test in model.smpls[0]:
        rows.loc[test, "weight"] = 1 / frame["school"][test].nunique()
    assert rows["weight"].nunique() == 2
    assert_agree(model.coef, np.average(rows["psi"], weights=rows["weight"]))
    assert_agree(semi(model._dml_data, n_folds=2, finite_population=True).fit().coef, rows["psi"].mean())
    assert_agree(
        pd.DataFrame(model.effects(by=groups)).xs("difference", level="measure")["coef"], model.gate(groups).coef
    )
    assert_agree(model.gate(groups).coef, rows.groupby("high")["psi"].mean())


@pytest.mark.slow
@examples
@given(seeds)
def test_one_arm_has_every_report(seed):
    study, rows = small_study(seed, arms="1")
    model = fit(study, rows)
    line = lines(model).iloc[0]
    assert np.isfinite(line).all() and np.isfinite(lines(model, by=study.groups)).all(axis=None)
    assert_agree(model.tipping_point([0]).table.iloc[0, :2], line)
    assert_agree(model.compare().iloc[0, :2].astype(float), line)
    assert model.efficiency().variance == pytest.approx(line.iloc[1] ** 2)


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seeds)
def test_pooled_external_controls_have_every_report(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    study = Study(pooled_design(rng, outcomes=160))
    rows = study.observed(study.sample(rng))
    model = fit(study, rows)
    line = model.effects().loc["difference"].iloc[-1]
    assert np.isfinite(line).all() and np.isfinite(lines(model, by=study.groups)).all(axis=None)
    assert_agree(model.tipping_point([0], among="external").table.iloc[0], line)
    assert_agree(model.borrowing().table.iloc[0], line)
    assert np.isfinite(model.compare()["coef"]).all() and np.isfinite(model.diagnostics().arms).all(axis=None)
    assert len(model.psi) == len(rows) + len(study.register(rows))
    assert_agree(lines(pickle.loads(pickle.dumps(model))), lines(model))
    page = model.report(tmp_path_factory.mktemp("report") / "page.html").read_text("utf-8")
    assert "<h2>External controls" in page and not re.search(r"\b(nan|np\.)\b", page)
    pyplot.close("all")
