"""The default weights are blind to how a covariate was recorded."""

import numpy as np
import pandas as pd
import pytest
from designs import real_data
from helpers import causes
from hypothesis import given
from hypothesis import strategies as st

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.riesz import AutoRiesz
from semidml.riesz.recording import find_traces
from semidml.toolkit.sample import effective_size

RNG = np.random.default_rng(0)
AGE = RNG.gamma(9, 4.5, 4000)
RECORDS = {
    "whole years": (AGE, np.floor),
    "decades": (AGE, lambda age: (age / 10).round() * 10),
    "fives of whole years": (np.floor(AGE), lambda age: age // 5 * 5),
    "half of them rounded": (AGE, lambda age: np.where(np.arange(len(age)) % 2, age.round(), age)),
    "top-coded": (AGE, lambda age: np.minimum(age, 52)),
    "bottom-coded": (np.floor(AGE), lambda age: np.maximum(age, 32)),
    "rounded and top-coded": (AGE, lambda age: np.minimum(np.floor(age), 55)),
    "single precision": ((AGE // 20) / 10 + 0.1, lambda age: age.astype("float32")),
}


@pytest.mark.parametrize("in_source", [True, False])
@pytest.mark.parametrize("record", RECORDS)
def test_one_population_gets_even_weights(record, in_source):
    age, coarsen = RECORDS[record]
    is_source = np.arange(4000) < 800
    x = np.column_stack([np.where(is_source == in_source, coarsen(age), age), np.sin(np.arange(4000))])
    weights = AutoRiesz(random_state=0).fit(x, is_source, ~is_source).predict(x[is_source])
    assert effective_size(weights) > 0.9 * 800


def test_a_real_shift_is_still_learned():
    is_source = RNG.random(4000) < np.where(AGE > 45, 0.1, 0.4)
    x = np.where(is_source, AGE, np.floor(AGE))[:, None]
    weights = AutoRiesz(random_state=0).fit(x, is_source, ~is_source).predict(x[is_source])
    assert np.average(AGE[is_source] > 45, weights=weights) == pytest.approx(np.mean(AGE[~is_source] > 45), abs=0.04)


@given(st.sampled_from(["nhefs", "cps", "401k"]), st.sampled_from([40, 120, 600]), st.integers(0, 999))
def test_samples_that_are_recorded_alike_show_no_trace(name, size, seed):
    x = np.random.default_rng(seed).permutation(real_data(name)[0].to_numpy())
    assert find_traces(x[:size], x[size:]) == []


def test_an_age_limit_is_no_top_coding():
    age = np.floor(AGE)[:, None]
    assert find_traces(age[:1000][age[:1000, 0] <= 45], age[1000:]) == []


@pytest.mark.parametrize(("slope", "warns"), [(0, False), (0.3, True)])
def test_the_column_is_named_if_the_effect_depends_on_what_is_hidden(slope, warns):
    study = pd.DataFrame({"age": AGE[:800], "d": np.arange(800) % 2})
    study["y"] = study["d"] * slope * study["age"] + RNG.normal(size=800)
    data = DoubleMLSemiData(study, "y", "d", unlabeled=pd.DataFrame({"age": np.minimum(AGE[800:], 50)}))
    model = DoubleMLSemiIRM(data, ml_m=0.5, beta=0.0, n_folds=2, random_state=0)
    assert causes(model) == [("recorded_differently", "age")] * warns
    assert "'age' looks top-coded at 50" in model.diagnostics().findings[0]
