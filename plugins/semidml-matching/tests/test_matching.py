import numpy as np
from semidml_matching import MatchingRiesz
from sklearn.linear_model import LinearRegression

import semidml
from semidml.datasets import make_two_sample
from semidml.testing import check_riesz_learner


def test_conforms():
    check_riesz_learner(MatchingRiesz)


def test_one_neighbour_counts_the_matches():
    x = np.array([[0.0], [10.0], [1.0], [2.0], [9.0]])
    learner = MatchingRiesz(1).fit(x, source=[1, 1, 0, 0, 0], target=[0, 0, 1, 1, 1])
    assert learner.predict(x[:2]).tolist() == [2, 1]


def test_discrete_covariates_are_matched_exactly():
    x = np.repeat([0.0, 1.0, 0.0, 1.0], [60, 40, 30, 120])[:, None]
    source = np.arange(250) < 100
    np.testing.assert_allclose(MatchingRiesz().fit(x, source, ~source).predict([[0], [1]]), [0.5, 3])


def test_is_found_by_entry_point_and_finds_the_effect():
    sim = make_two_sample(2000, 4000, mean_shift=0.5, n_covariates=3, random_state=0)
    model = semidml.DoubleMLSemiIRM(sim.data, LinearRegression(), None, beta=0.0, riesz="matching", random_state=0)
    assert abs(model.fit().coef[0] - sim.ate) < 3 * model.se[0]
