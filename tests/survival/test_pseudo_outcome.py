"""The pseudo-outcome and the grid, against the martingale formula and closed forms."""

import numpy as np
import pytest
from cohorts import cohort
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sksurv.nonparametric import kaplan_meier_estimator

from semidml.data.events import End, FollowUp
from semidml.learners.spells import Spells
from semidml.nuisances.horizon import MOST_CELLS, Grid, Horizon
from semidml.scores.censoring import augmentation, incidence, still_followed

seeds = st.integers(0, 10**6)


def follow_up(time, end):
    return FollowUp(np.asarray(time, dtype=float), np.asarray(end, dtype=float), False, {})


def pseudo_outcomes(event, competing, censoring, last, end):
    weights = 1 / still_followed(censoring)
    own = (np.arange(1, len(event) + 1)[:, None] == last) * (end == End.EVENT) * weights[last, np.arange(len(last))]
    return np.cumsum(own + augmentation(event, competing, weights, last, end == End.CENSORED), axis=0)


def test_it_is_the_martingale_form():
    scenario = cohort("competing events")
    study, _ = scenario.sample(np.random.default_rng(0), labeled=200)
    own = study["d"].to_numpy(), slice(None), study.index.to_numpy()
    # The scenario's censoring comes after each step, which is before the next.
    censoring = np.pad(scenario.censoring[own].T[:-1], [(1, 0), (0, 0)])
    end = study["status"].to_numpy()
    ours = pseudo_outcomes(scenario.event[own].T, scenario.competing[own].T, censoring, study["time"].to_numpy(), end)
    assert_allclose(ours, scenario.pseudo_outcomes(study), atol=1e-10)


@given(seeds, st.sampled_from(["hazards", "censoring", "neither"]))
def test_its_mean_is_right_if_either_model_is(seed, right):
    """Every course that a row can take is listed, with its probability."""
    cells = 4
    true, wrong = np.random.default_rng(seed).uniform(0.05, 0.6, (2, 3, cells, 1))
    event, competing, censoring = true[..., 0]
    courses = []
    left = 1.0
    for cell in range(cells):
        for end, hazard, last in ((0, censoring, cell), (1, event, cell + 1), (2, competing, cell + 1)):
            courses.append((last, end, left * hazard[cell]))
            left *= 1 - hazard[cell]
    last, end, probability = np.transpose([*courses, (cells, np.nan, left)])
    used = [*(true if right == "hazards" else wrong)[:2], (true if right == "censoring" else wrong)[2]]
    mean = pseudo_outcomes(*(np.tile(each, len(last)) for each in used), last.astype(int), end) @ probability
    assert np.allclose(mean, np.cumsum(incidence(true[0], true[1])), atol=1e-12) == (right != "neither")


def test_certain_events_give_no_zero_over_zero():
    event = np.array([[0.5], [1.0], [0.3]])
    values = pseudo_outcomes(event, 0.0, np.full((3, 1), 0.2), np.array([2]), np.array([0]))
    assert np.isfinite(values).all()


def test_ties_go_to_the_event_and_the_horizon_counts_as_reached():
    rows = follow_up([0, 0, 2, 2, 2, 3, 5, 5, 9], [1, 0, 1, 2, 0, 0, 1, 0, 1])
    grid = Grid.of(rows, 5.0)
    last, end = grid.place(rows)
    assert grid.ends.tolist() == [0, 2, 5, 5]
    assert last.tolist() == [1, 1, 2, 2, 2, 2, 3, 4, 4]
    assert np.nan_to_num(end, nan=-1).tolist() == [1, 0, 1, 2, 0, 0, 1, -1, -1]
    assert Horizon.of(rows, 5.0, "rmst").observed(rows)[0].tolist() == [-5, 0, -3, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("censoring", [0.3, 3.0])
def test_merged_cells_stay_close_to_the_exact_kaplan_meier(censoring):
    """Within a tenth of the standard error of 100,000 rows, with censoring spread through every cell."""
    time, leaves = np.random.default_rng(0).exponential([[1], [1 / censoring]], (2, 100_000))
    rows = follow_up(np.minimum(time, leaves), time <= leaves)
    grid = Grid.of(rows, 1.0)
    assert len(grid) <= MOST_CELLS + 1
    spells = Spells(*grid.spells(rows, End.EVENT), np.zeros(len(time), int), np.ones(len(time)), None, 1, len(grid))
    times, survival, limits = kaplan_meier_estimator(time <= leaves, rows.time, conf_type="log-log")
    place = np.searchsorted(times, 1.0) - 1
    ours = np.prod(1 - spells.baseline(np.zeros(len(grid), int)))
    assert abs(ours - survival[place]) < 0.1 * np.ptp(limits[:, place]) / 3.92
