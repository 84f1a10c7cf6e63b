import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_one_sample
from semidml.testing import check_refiner


def test_conforms():
    check_refiner("isotonic")


@pytest.mark.filterwarnings("ignore:The weights of the .* arm add up")  # the uncalibrated fit says so
@pytest.mark.parametrize("labeled_share", [0.3, 1.0])
def test_repairs_an_overconfident_propensity(labeled_share):
    sim = make_one_sample(20_000, labeled_share, random_state=0)
    e, d = sim.nuisances["ml_m"], sim.data.d
    given = sim.external_predictions()
    given["d"]["ml_m"] = np.clip(e**2 / (e**2 + (1 - e) ** 2), 0.01, 0.99)[:, None]
    truth = np.nan_to_num(d / e - (1 - d) / (1 - e)) / labeled_share

    def representer(refine):
        model = DoubleMLSemiIRM(sim.data, LinearRegression(), LogisticRegression(), refine=refine)
        return model.fit(external_predictions=given).sensitivity_elements["riesz_rep"].ravel()

    before, after = representer(None), representer("isotonic")
    assert np.mean((after - truth) ** 2) < np.mean((before - truth) ** 2) / 10
    np.testing.assert_allclose([after[d == 1].sum(), -after[d == 0].sum()], 20_000)
