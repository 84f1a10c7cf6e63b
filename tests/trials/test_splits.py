"""n_rep="auto": several splits that are averaged, and shown as one repetition."""

import numpy as np
import pytest
from helpers import allow_overlap, assert_same, column, external, semi, study_and_census
from numpy.testing import assert_allclose, assert_array_equal
from real_studies import shuffled_model
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.learners.folds import deal

pytestmark = allow_overlap
STUDY, CENSUS = study_and_census(m=150, l=900)
DATA = DoubleMLSemiData(STUDY, "y", "d")


def default(data=DATA, **settings):
    return DoubleMLSemiIRM(data, **{"n_folds": 3, "random_state": 0} | settings)


def n_splits(model):
    return model._n_splits


@pytest.fixture(scope="module")
def transported():
    return default(DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS), beta=0.0, refine=None).fit(store_models=True)


def predictions_by_model(model, block):
    fit = model.result.first
    return np.array([each(block.covariates.matrix)[:, 1] for each in fit.nuisances.default_outcomes.models])


def test_a_labeled_row_gets_the_mean_of_the_models_that_never_saw_it(transported):
    fit = transported.result.first
    by_model = predictions_by_model(transported, fit.table.seen)
    never_saw = np.array([~fit.split.trains(fold, fit.table.seen) for fold in range(12)])
    assert (never_saw.sum(axis=0) == 4).all()
    assert_allclose(column(transported, "ml_g1")[:150], (by_model * never_saw).sum(axis=0) / 4)


def test_many_unlabeled_rows_are_spread_evenly_over_the_models_that_never_saw_them(transported):
    fit = transported.result.first
    is_its_model = np.isclose(
        predictions_by_model(transported, fit.table.rest), column(transported, "ml_g1")[150:], 0, 1e-12
    )
    assert (is_its_model.sum(axis=0) == 1).all() and np.ptp(is_its_model.sum(axis=1)) <= 1
    assert not any((is_its_model[fold] & fit.split.trains(fold, fit.table.rest)).any() for fold in range(12))


def test_the_result_has_the_shapes_of_one_repetition(transported):
    assert transported.n_rep == 1 and transported.all_coef.shape == (1, 1)
    assert transported.psi.shape == transported.predictions["ml_m"].shape == (1050, 1, 1)
    assert np.shape(transported.models["ml_m"]["d"]) == (1, 3) and len(transported.smpls[0]) == 3
    assert transported.to_dict()["settings"]["n_rep"] == "auto" and "mean of 4 splits" in str(transported)
    assert len(transported.policy_tree("age").predict(STUDY[["age"]])) == 150


def test_the_first_split_is_that_of_one_repetition():
    for (_, ours), (_, theirs) in zip(default().smpls[0], default(n_rep=1).smpls[0], strict=True):
        assert_array_equal(ours, theirs)


def test_given_predictions_and_given_folds_make_it_one_split():
    one = default(n_rep=1).fit()
    assert_same(default().set_sample_splitting(one.smpls).fit(), one, 0)
    given = external(ml_m=column(one, "ml_m"))
    assert_same(default().fit(external_predictions=given), default(n_rep=1).fit(external_predictions=given), 0)
    assert default().fit().coef != one.coef


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 4),
        ({"ml_m": 0.5}, 4),
        ({"riesz": "auto"}, 4),
        ({"n_rep": 2}, 1),
        ({"ml_g": "linear"}, 1),
        ({"ml_m": LogisticRegression()}, 1),
        ({"ml_g": {0: "auto", 1: LinearRegression()}}, 1),
        ({"riesz": "kl"}, 1),
    ],
)
def test_only_the_default_learners_are_averaged(settings, expected):
    assert n_splits(default(**settings)) == expected


@pytest.mark.parametrize(("rows", "expected"), [(5000, 4), (5001, 2), (10_000, 1)])
def test_the_number_of_splits_follows_the_rows(rows, expected):
    data = DoubleMLSemiData(study_and_census(m=rows, l=1)[0], "y", "d")
    assert n_splits(default(data)) == n_splits(DoubleMLSemiAPOS(data)) == expected


def test_the_users_learners_give_what_they_gave_with_one_repetition():
    assert_same(semi(DATA).fit(), semi(DATA, n_rep=1).fit(), 0)


@pytest.mark.parametrize("seed", range(5))
def test_balanced_folds_are_even_in_size_and_in_their_features(seed):
    rng = np.random.default_rng(seed)
    strata, features = rng.integers(3, size=203), rng.normal(size=(203, 3))
    fold = deal(strata, 5, rng, features)
    assert all(np.ptp(np.bincount(fold[own])) <= 1 for own in [strata >= 0, *(strata == np.arange(3)[:, None])])
    totals = np.array([features[fold == k].sum(axis=0) for k in range(5)])
    assert totals.std(axis=0).max() < 0.2 * np.sqrt(203 / 5)  # a fifth of what chance leaves
    assert (fold != deal(strata, 5, rng, features)).mean() > 0.5


def test_no_split_reads_an_outcome():
    other = DoubleMLSemiData(STUDY.assign(y=STUDY["y"].to_numpy()[::-1]), "y", "d")
    assert_array_equal(*(model._splits[0].folds(model._table.seen) for model in (default(), default(other))))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beat the blues", "veterans"])
def test_the_estimate_hardly_moves_with_the_seed_or_the_order_of_the_rows(name):
    fits = [shuffled_model(name, seed).fit() for seed in range(12)]
    assert np.std([fit.coef for fit in fits]) < 0.08 * fits[0].se[0]
