"""Numbers that stand for a missing value, such as -999."""

import numpy as np

from semidml._typing import Vector

_NINES = [10**digits - 1 for digits in range(1, 11)]
_LONG = [code for nines in _NINES[1:] for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7)]
_LOWEST_INTEGERS = [2.0**31, 2.0**63]  # what a missing integer of R's, or a missing time of pandas', turns into
_SIZES = np.array([7, 8, 9, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, *_LONG, *_LOWEST_INTEGERS])


def _is_code(values: Vector) -> Vector:
    # The tolerance lets single precision through.
    return np.isclose(np.abs(values)[:, None], _SIZES, rtol=5e-8, atol=0).any(axis=1) | (values == -1)


def missing_codes(column: Vector) -> list[float]:
    """Return the usual codes that a column holds and that its other values do not explain."""
    low = np.nanmin(column)
    high = np.nanmax(column)
    if not _is_code(np.array([low, high])).any() and max(-low, high) < 9999:
        return []
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    found = [*_beyond_the_rest(values, counts), *_beyond_the_rest(values[::-1], counts[::-1]), *_heaps(values, counts)]
    return sorted(set(found))


def _beyond_the_rest(values: Vector, counts: Vector) -> list[float]:
    """Return the codes at the start of the sorted values, if a wide gap or a change of sign sets them apart."""
    run = int(np.argmin(np.append(_is_code(values[:6]), False)))
    for size in range(min(run, len(values) - 2), 0, -1):
        codes = values[:size]
        rest = values[size:]
        smallest = np.abs(codes).min()
        if smallest < 10 and (counts[:size].sum() < 3 or codes[0] == 7):
            continue  # short codes are ordinary values too
        is_far = abs(codes[-1] - rest[0]) > abs(rest[-1] - rest[0]) and smallest > 1
        is_amount = rest.min() >= 0 and len(rest) > 10 and (smallest > 1 or rest[0] > 1 or (rest % 1).any())
        # Short of that, a heap past a gap will do, where a tail would thin out.
        step = np.median(np.abs(np.diff(rest)))
        is_heap = counts[:size].sum() >= max(5, counts[size] / 10) and abs(codes[-1] - rest[0]) >= _gap(
            codes, rest, step
        )
        is_floor = 0 < codes[0] < min(10, rest[0])  # such as 8 years of school; short codes sit above a scale
        if is_far or (is_heap and not is_floor) or (codes.max() < 0 and is_amount):
            return codes.tolist()
    return []


def _gap(codes: Vector, rest: Vector, step: float) -> float:
    """Return the gap that sets a heap apart. On a scale that starts at 1, -1 is only two steps away."""
    if codes[0] == -1:
        return 2 if rest.min() >= 1 else np.inf
    return max(3 * step, abs(rest[-1] - rest[0]) / 5)


def _heaps(values: Vector, counts: Vector) -> list[float]:
    """Return the long codes that are far more common than any other value but 0."""
    is_long = np.isin(np.abs(values), _NINES[3:]) | (values == -999)
    usual = counts[~is_long & (values != 0)].max(initial=1)
    return values[is_long & (counts >= 5 * usual)].tolist() if len(values) > 10 else []
