"""Several arms."""

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLAPOS, DoubleMLData
from scipy.special import softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.econml import SemiSupervisedDRLearner

LEVELS = np.array(["high", "low", "none"])
LINEAR = LinearRegression(), LogisticRegression()


def doses(seed=0, m=1200, l=2400):
    """The census is older. Its arm means are 3 + 3 * age, 1 + 2 * age and age."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"age": rng.uniform(-1, 1, m + l), "income": rng.lognormal(0, 0.5, m + l)})
    x.loc[m:, "age"] = rng.triangular(-1, 1, 1, l)
    arm = (rng.random(m + l)[:, None] > softmax(np.outer(x["age"], [0.7, 0, -0.7]), axis=1).cumsum(axis=1)).sum(axis=1)
    y = np.take([3, 1, 0], arm) + (3 - arm) * x["age"] + rng.normal(size=m + l)
    return x.assign(y=y, d=LEVELS[arm])[:m], x[m:], np.array([3, 1, 0]) + np.array([3, 2, 1]) / 3


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("levels", [[0, 5, 20], [20, 0]])
def test_with_nothing_missing_it_is_doubleml(normalize, levels):
    study = doses()[0]
    data = DoubleMLData(study.assign(d=study["d"].map({"none": 0, "low": 5, "high": 20})), "y", "d")
    np.random.seed(0)
    theirs = DoubleMLAPOS(data, *LINEAR, levels, n_rep=2, normalize_ipw=normalize).fit()
    ours = DoubleMLSemiAPOS(data, *LINEAR, levels, n_rep=2, normalize_ipw=normalize)
    ours.set_sample_splitting(theirs.smpls).fit()
    pd.testing.assert_frame_equal(ours.summary, theirs.summary, rtol=1e-9)
    pd.testing.assert_frame_equal(ours.causal_contrast(0).summary, theirs.causal_contrast(0).summary, rtol=1e-9)
    joint = []
    for model in (ours, theirs):
        np.random.seed(1)
        joint.append(model.bootstrap().confint(joint=True))
    pd.testing.assert_frame_equal(*joint, rtol=1e-9)
    given = {
        level: {name: model.predictions[name][:, :, 0] for name in ("ml_g_d_lvl1", "ml_m")}
        for level, model in zip(levels, theirs.modellist, strict=True)
    }
    fed = DoubleMLSemiAPOS(data, LINEAR[0], None, levels, n_rep=2, normalize_ipw=normalize)
    pd.testing.assert_frame_equal(fed.fit(external_predictions=given).summary, theirs.summary, rtol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"ml_g": LINEAR[0], "ml_m": None, "riesz": "kl", "refine": "tmle"}])
def test_text_arms_are_carried_to_a_census_despite_drop_out(settings):
    study, census, truth = doses()
    study = study.assign(y=study["y"].where(np.random.default_rng(1).random(1200) < 0.75 - 0.2 * study["age"]))
    data = DoubleMLSemiData(study, "y", "d", unlabeled=census)
    model = DoubleMLSemiAPOS(data, beta=0.0, random_state=0, **settings).fit()
    assert model.summary.index.tolist() == list(LEVELS)
    assert (np.abs(model.coef - truth) < 3 * model.se).all()
    assert (np.abs(study.groupby("d")["y"].mean() - truth) > 3 * model.se).all()
    contrast = model.causal_contrast("none")
    differences = model.effects(reference="none").loc["difference"]
    np.testing.assert_allclose(contrast.summary, differences, rtol=1e-9, atol=1e-14)
    assert (contrast.bootstrap().confint(joint=True).iloc[:, 0].to_numpy() < differences["2.5 %"]).all()
    np.testing.assert_allclose(model.p_adjust("bonferroni")["pval"], np.minimum(3 * model.pval, 1))
    np.testing.assert_allclose(model.compare().xs("semi-supervised", level=1)["coef"], model.coef)
    assert len(model.diagnostics().arms) == 3
    assert all(f"'{level}'" in repr(model).split("\n\n")[0] for level in LEVELS)
    assert model.efficiency().verdict.startswith("This is for 'none' against 'high'")
    assert model.efficiency().variance == pytest.approx(differences.loc["high", "std err"] ** 2)
    assert model.plan(m=2400).table["se"].item() < differences.loc["high", "std err"]


def test_streamed_rows_give_the_same_means_and_joint_intervals(tmp_path):
    study, census, _ = doses()
    census.to_parquet(tmp_path / "census.parquet")
    intervals = []
    for each in (census, tmp_path / "census.parquet"):
        data = DoubleMLSemiData(study, "y", "d", unlabeled=each)
        model = DoubleMLSemiAPOS(data, *LINEAR, beta=0.0, ml_s=LINEAR[1], random_state=0).fit()
        intervals.append(model.bootstrap().confint(joint=True))
    pd.testing.assert_frame_equal(*intervals, rtol=1e-6)


def test_the_econml_learner_takes_several_arms_weights_and_scores():
    study, census, _ = doses()
    learner = SemiSupervisedDRLearner(
        model_regression=LINEAR[0], model_propensity=LINEAR[1], beta=0.0, categories=list(LEVELS[::-1]), random_state=0
    )
    weights = np.random.default_rng(0).uniform(1, 2, 1200)
    learner.fit(study["y"], study["d"], X=study[["age"]], X_unlabeled=census[["age"]], sample_weight=weights)
    ages = pd.DataFrame({"age": [0.0, 0.5]})
    np.testing.assert_allclose(learner.effect(ages, T0="low", T1="high"), [2, 2.5], atol=0.25)
    np.testing.assert_allclose(learner.const_marginal_effect(ages), [[1, 3], [1.5, 4]], atol=0.25)
    other = doses(1)[0]
    scores = [learner.score(y, other["d"], X=other[["age"]]) for y in (other["y"], -other["y"])]
    assert scores[0] < scores[1] / 2


def test_bad_arms_are_refused():
    study = doses()[0]
    data = DoubleMLSemiData(study, "y", "d")
    with pytest.raises(ValueError, match="use DoubleMLSemiAPOS"):
        DoubleMLSemiIRM(data)
    with pytest.raises(ValueError, match="treatment_levels names 'medium'"):
        DoubleMLSemiAPOS(data, treatment_levels=["low", "medium"])
    with pytest.raises(ValueError, match=r"add up to 0\.9"):
        DoubleMLSemiAPOS(data, ml_m=dict.fromkeys(LEVELS, 0.3)).fit()
    with pytest.raises(ValueError, match="reference_levels names 0"):
        DoubleMLSemiAPOS(data, *LINEAR).fit().causal_contrast(0)
    with pytest.raises(ValueError, match="'rare' arm has 3 labeled rows"):
        DoubleMLSemiAPOS(DoubleMLSemiData(study.assign(d=study["d"].mask(study.index < 3, "rare")), "y", "d"))
    with pytest.raises(ValueError, match="continuous"):
        DoubleMLSemiData(study.assign(d=study["income"]), "y", "d")
