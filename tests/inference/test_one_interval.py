"""The same predictions give the same interval, whoever made them and whichever method shows it."""

import numpy as np
import pandas as pd
import pytest
from helpers import column, external, semi
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.econml import SemiSupervisedDRLearner
from semidml.report import joint_effects

LIMITS = ["2.5 %", "97.5 %"]


def villages(binary=False):
    """Sixteen uneven villages, a skewed outcome or a rare one, and some drop-outs."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(16), np.arange(10, 42, 2))
    rows = pd.DataFrame({"village": village, "x": rng.normal(size=400), "d": 1 * (rng.random(400) < 0.3)})
    y = np.exp(0.7 * rng.normal(size=400)) + 0.3 * rows["d"]
    return rows.assign(old=1 * (rows["x"] > 0), y=(1.0 * (y > 3.2) if binary else y).where(rows.index % 9 > 0))


def data_of(rows, **options):
    return DoubleMLSemiData(rows, "y", "d", ["x", "old"], **{"cluster_cols": "village"} | options)


def words(shown):
    return " ".join(str(shown).split())


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("n_rep", [1, 2])
@pytest.mark.filterwarnings("ignore:effects.. leaves out")
def test_every_table_has_the_line_of_summary(binary, n_rep):
    model = semi(data_of(villages(binary)), ml_m=0.3, ml_r=8 / 9, n_rep=n_rep, n_folds=2).fit()
    line = model.summary.iloc[0].to_numpy()
    assert not model.result.inference.is_normal.any()

    def everyone(rows):
        return np.ones(len(rows), dtype=int)

    tables = [
        model.framework.summary,
        (-1 * (-1 * model.framework)).summary,
        model.effects().loc["difference"],
        model.effects(by=everyone).xs("difference", level="measure"),
        model.gate(everyone).summary,
        model.cate(everyone).summary,
        model.tipping_point([(0, 0)]).table,
        joint_effects({"y": model}).assign(**dict(zip(LIMITS, line[-2:], strict=True))),  # its level is drawn
    ]
    for table in tables:
        assert_allclose(table.iloc[0], line, rtol=1e-6)
    assert_allclose(joint_effects({"y": model})[LIMITS].iloc[0], line[-2:], atol=0.03 * line[1])
    assert_allclose(model.compare()[LIMITS].iloc[0], line[-2:])
    bounds = model.sensitivity_analysis(0.0, 0.0, level=0.975).sensitivity_params["ci"]
    assert_allclose([bounds["lower"], bounds["upper"]], line[-2:, None])
    assert np.abs(model.confint(level=1 - line[3])).min(axis=None) < 1e-6
    printed = [repr(model), model, model.effects(), model.effects(by="old"), model.gate("old"), model.compare()]
    for shown in [*printed, model.tipping_point(), joint_effects({"y": model}), model.sensitivity_summary]:
        assert ("those for rare events" if binary else "Student's t with") in words(shown)


def test_it_does_not_matter_who_made_the_predictions():
    data = data_of(villages().dropna())
    own = DoubleMLSemiIRM(data, ml_m=0.3, refine=None, n_folds=2, random_state=0).fit()
    given = semi(data, ml_m=0.3, n_folds=2)
    given.fit(external_predictions=external(ml_g0=column(own, "ml_g0"), ml_g1=column(own, "ml_g1")))
    assert_allclose(given.summary, own.summary, rtol=1e-9)
    assert_allclose(given.effects(by="old"), own.effects(by="old"), rtol=1e-9)
    assert_allclose(own.compare().loc["labeled-only AIPW", LIMITS].astype(float), own.confint().iloc[0], rtol=1e-9)


def test_normal_limits_are_the_estimate_plus_or_minus_two_errors():
    auto, normal = (semi(data_of(villages()), ml_m=0.3, inference=kind).fit() for kind in ("auto", "normal"))
    assert normal.coef == auto.coef and normal.pval < auto.pval
    for table in (normal.summary, normal.effects().loc["mean"], normal.gate("old").summary, normal.compare()[:2]):
        limits = table[[name for name in table if name[0] in "[029"]].to_numpy(float)
        assert_allclose(np.ptp(limits, axis=1), 2 * 1.959964 * table["std err"], rtol=1e-6)
    assert "Student" not in repr(normal) + repr(normal.effects(by="old"))


def test_adjusted_p_values_and_joint_limits_start_from_the_corrected_ones():
    rows = villages().dropna()[:40].assign(y=lambda rows: rows["y"] - 1)
    model = DoubleMLSemiAPOS(
        data_of(rows, cluster_cols=None), LinearRegression(), {0: 0.7, 1: 0.3}, random_state=0
    ).fit()
    assert_allclose(model.p_adjust("bonferroni")["pval"], np.minimum(2 * model.pval, 1))
    contrast = model.causal_contrast(0).bootstrap(n_rep_boot=20_000)  # one test needs no adjustment
    assert contrast.p_adjust()[0]["pval"].item() == pytest.approx(contrast.pvals.item(), abs=0.01)
    assert_allclose(contrast.confint(joint=True), contrast.confint(), atol=0.05 * contrast.ses.item())


def test_a_sum_of_two_fits_keeps_their_degrees_of_freedom():
    framework = semi(data_of(villages()), ml_m=0.3).fit().framework
    assert_allclose((framework + framework).ses, 2 * framework.ses)
    assert_allclose((framework + framework).confint().iloc[0, 0], 2 * framework.confint().iloc[0, 0])


@pytest.mark.parametrize("n_arms", [2, 3])
def test_the_econml_learner_has_the_models_limits(n_arms):
    rows = villages().dropna()
    arm = rows["d"] * (1 + (n_arms == 3) * (rows.index % 2))
    learners = {"model_regression": LinearRegression(), "model_propensity": LogisticRegression(), "cv": 2}
    learner = SemiSupervisedDRLearner(**learners, random_state=0)
    learner.fit(rows["y"], arm, X=rows[["x"]], groups=rows["village"])
    model = learner.model_
    line = model.effects().loc["difference"].iloc[0]
    assert_allclose(learner.ate_interval(), line[LIMITS])
    assert np.ravel(learner.ate__inference().pvalue())[0] == learner.ate_inference().pvalue()
    assert learner.ate_inference().pvalue() == pytest.approx(line["P>|t|"])
    projection = model.cate(model._dml_data.x_cols)
    for place, results in enumerate([learner.intercept__inference(), learner.coef__inference()]):
        found = [np.ravel(each) for each in (results.stderr, results.pvalue(), *results.conf_int())]
        assert_allclose(np.transpose(found), projection.summary.iloc[place::2, [1, 3, 4, 5]])
    points = pd.DataFrame({"Intercept": 1.0, model._dml_data.x_cols[0]: [-1.0, 2.0]})
    expected = projection.confint(points)[LIMITS].to_numpy()
    x = pd.DataFrame({"x": [-1.0, 2.0]})
    assert_allclose(np.transpose(learner.effect_interval(x)), expected[:2])
    assert_allclose(np.transpose(learner.const_marginal_effect_interval(x)).reshape(-1, 2), expected)
    scaled = learner.effect_inference(x)
    scaled.scale(-2)
    scaled.translate(1)
    assert_allclose(np.transpose(scaled.conf_int()), 1 - 2 * expected[:2, ::-1])
    learner.fit(rows["y"], arm, X=rows[["x"]], groups=rows["village"], inference="normal")
    assert np.ptp(learner.ate_interval()) == pytest.approx(2 * 1.959964 * np.ravel(learner.ate_stderr_)[0])


def test_a_curve_at_the_horizon_has_the_line_of_effects():
    rng = np.random.default_rng(1)
    time, leaves = rng.exponential(size=400), rng.exponential(3, 400)
    rows = villages().assign(y=np.minimum(time, leaves), event=time < leaves)
    model = DoubleMLSemiIRM(data_of(rows, event_col="event"), ml_m=0.3, horizon=1, n_folds=2, random_state=0).fit()
    assert_allclose(model.curves(1), model.effects()[:3], rtol=1e-6)
    assert "Student's t with" in words(model.curves(1))


def test_the_balanced_row_of_compare_is_the_fit_with_that_step():
    data = data_of(villages().dropna())
    plain, balanced = (semi(data, ml_m=0.3, n_folds=3, refine=step).fit() for step in (None, "balance"))
    names = ["coef", "std err", *LIMITS]
    assert_allclose(plain.compare().loc["balanced", names].astype(float), balanced.summary[names].iloc[0])
