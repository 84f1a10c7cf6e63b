from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from semidml.scores.sampling import Sums


@given(st.lists(st.integers(0, 200), max_size=6), st.sampled_from([0.0, 1e9]))
def test_merged_blocks_equal_one_block_even_far_from_zero(cuts, offset):
    values = np.random.default_rng(0).normal(size=(200, 2))
    blocks = [Sums.of(part + offset, np.ones(len(part))) for part in np.split(values, sorted(cuts))]
    merged = reduce(Sums.__add__, blocks)
    np.testing.assert_allclose(merged.cross[:2, :2] / 200, np.cov(values.T, ddof=0), atol=1e-6)
    np.testing.assert_allclose(merged.mean[:2] - offset, values.mean(axis=0), atol=1e-5)
