"""``finite_population=True``: the interval for the target's own rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import allow_overlap, assert_same, column, external, semi, study_and_census
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, Known

pytestmark = allow_overlap
STUDY, CENSUS = study_and_census()
DATA = {
    "plain": DoubleMLSemiData(STUDY, "y", "d"),
    "one-sample": DoubleMLSemiData(pd.concat([STUDY, CENSUS]), "y", "d"),
    "two-sample": DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS),
}
Y, D = STUDY["y"].to_numpy(), STUDY["d"].to_numpy()


def residual_terms(model, score="ATE"):
    """Return the labeled rows' weighted residuals, and their label weights."""
    mu0, mu1, e = (column(model, name)[:800] for name in ("ml_g0", "ml_g1", "ml_m"))
    w = np.ones(800) if model.n_obs == 800 else 1 / column(model, "ml_s")[:800]
    w = w if model.beta is None else (w - 1) * 2400 / 1600
    return w * (e if score == "ATT" else 1) * (D * (Y - mu1) / e - (1 - D) * (Y - mu0) / (1 - e)), w


@pytest.mark.parametrize("design", DATA)
def test_the_ates_variance_is_that_of_the_residual_terms(design):
    model, usual = (semi(DATA[design], finite_population=flag).fit() for flag in (True, False))
    terms, _ = residual_terms(model)
    terms = np.append(terms, np.zeros(1600)) if design == "one-sample" else terms
    assert model.coef[0] == pytest.approx(usual.coef[0], rel=1e-12)
    assert model.se[0] == pytest.approx(np.linalg.norm(terms - terms.mean()) / model.n_obs)
    assert_allclose(np.mean(model.psi**2) / model.n_obs, model.se**2)
    assert model.efficiency().variance == pytest.approx(model.se[0] ** 2) and not model.efficiency().covariate_averaging
    assert "finite_population=True" in str(model) and "finite_population" not in str(usual)


def test_the_sample_att_and_its_comparison_and_groups():
    model = semi(DATA["plain"], score="ATT", finite_population=True).fit()
    terms, _ = residual_terms(model, "ATT")
    assert model.se[0] == pytest.approx(np.linalg.norm(terms - terms.mean()) / D.sum())
    assert model.compare().loc["labeled-only AIPW", "std err"] == pytest.approx(model.se[0])
    model = semi(DATA["plain"], finite_population=True).fit()
    older = (STUDY["age"] > 0).to_numpy()
    terms = residual_terms(model)[0] * older
    se = model.gate(pd.DataFrame({"older": older})).summary["std err"].item()
    assert se == pytest.approx(np.linalg.norm(terms - terms.mean()) / older.sum())


@pytest.mark.slow
@pytest.mark.parametrize(("share", "is_known"), [(1.0, False), (1.0, True), (0.6, False), (0.6, True)])
def test_the_atts_interval_fits_the_effect_on_the_rows_that_were_treated(share, is_known):
    """The effect varies far more than the noise, so that a wrong term for it would show."""

    def z(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=400)
        e = expit(0.5 * x)
        d, seen = rng.random((2, 400)) < [e, np.full(400, share)]
        frame = pd.DataFrame({"x": x, "d": 1.0 * d, "y": 4 * x * d + rng.normal(size=400)})
        frame.loc[~seen, ["y", "d"]] = np.nan
        given = external(ml_g0=0 * x, ml_g1=4 * x, **{} if is_known else {"ml_m": e})
        settings = {"score": "ATT", "same_population": share < 1, "finite_population": True}
        model = semi(DoubleMLSemiData(frame, "y", "d"), ml_m=Known(e) if is_known else None, **settings)
        model.fit(external_predictions=given)
        return (model.coef[0] - 4 * x[d].mean()) / model.se[0]

    assert np.std([z(seed) for seed in range(80)]) == pytest.approx(1, abs=0.16)


@pytest.mark.parametrize("refine", ["power", "tmle", "balance"])
def test_no_step_moves_the_estimate(refine):
    one, other = (
        semi(DATA["one-sample"], same_population=True, refine=refine, finite_population=flag) for flag in (True, False)
    )
    assert one.fit().coef[0] == pytest.approx(other.fit().coef[0], rel=1e-12)
    assert one.se[0] < other.se[0]


@pytest.mark.parametrize("score", ["ATE", "ATT"])
def test_streamed_rows_agree(score, tmp_path):
    CENSUS.to_parquet(tmp_path / "census.parquet")
    streamed = DoubleMLSemiData(STUDY, "y", "d", unlabeled=tmp_path)
    models = [semi(data, score=score, finite_population=True).fit() for data in (streamed, DATA["two-sample"])]
    assert_same(*models)
    assert_allclose(*(model.compare()["std err"] for model in models))
    assert_allclose(*(model.diagnostics().influential_rows["share of variance"] for model in models), rtol=0.02)


def test_each_arms_mean():
    model = DoubleMLSemiAPOS(
        DATA["plain"], LinearRegression(), LogisticRegression(), finite_population=True, random_state=0
    ).fit()
    terms = D * (Y - column(model, "ml_g1")) / column(model, "ml_m1")
    assert model.se[1] == pytest.approx(terms.std() / np.sqrt(800))
