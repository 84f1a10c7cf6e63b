import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_two_sample
from semidml.testing import check_score


def model(data, score):
    return DoubleMLSemiIRM(data, LinearRegression(), LogisticRegression(), score=score, beta=0.0, random_state=0)


@pytest.mark.parametrize("name", ["ATC", "ATO"])
def test_conforms(name):
    check_score(name)


def test_atc_is_minus_the_att_of_the_flipped_treatment():
    sim = make_two_sample(mean_shift=0.4, random_state=0)
    given = sim.external_predictions()["d"]
    flipped = given | {"ml_g0": given["ml_g1"], "ml_g1": given["ml_g0"], "ml_m": 1 - given["ml_m"]}
    data = DoubleMLSemiData(sim.frame, "y", "d", unlabeled=sim.unlabeled, treated=0)
    atc = model(sim.data, "ATC").fit(external_predictions={"d": given})
    att = model(data, "ATT").fit(external_predictions={"d": flipped})
    np.testing.assert_allclose([atc.coef, atc.se], [-att.coef, att.se], rtol=1e-10)


def test_ato_finds_the_truth_under_shift():
    large = make_two_sample(100, 500_000, mean_shift=0.5, random_state=1).nuisances
    e, tau = large["ml_m"][100:], (large["ml_g1"] - large["ml_g0"])[100:]
    fitted = model(make_two_sample(5000, 10_000, mean_shift=0.5, random_state=0).data, "ATO").fit()
    assert abs(fitted.coef[0] - np.average(tau, weights=e * (1 - e))) < 3 * fitted.se[0]
