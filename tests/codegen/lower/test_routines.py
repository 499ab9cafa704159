"""A compiled routine must do what Python does with the same function."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crnflow._arrays import Floats, Ints
from crnflow.codegen import Rows, runnable

WEIGHTS = (0.5, -2.0, 3.0)


@dataclass
class Tally:
    count: int
    largest: float
    places: Ints


def note(tally: Tally, place: int, value: float) -> bool:
    if value < 0.0 or (tally.count and value <= tally.largest):
        return False
    tally.places[tally.count] = place
    tally.count, tally.largest = tally.count + 1, value
    return True


def mixed(tally: Tally, x: Floats, rows: Rows, *, scale: int) -> float:
    rows[1][:] = scale * x - np.maximum(x, 0.25) / (1.0 + x**2)
    rows[2, : len(x) // 2] += x[len(x) - len(x) // 2 :]
    for place in range(len(x)):
        if not note(tally, place, x[place]) and place > 5:
            break
    low, high = 0, len(x)
    while low < high and x[low] < 0.5:
        low, high = low + 1, high - (low & 1)
    return np.sum(rows[1] * x) + np.max(np.abs(rows[2])) * WEIGHTS[low % 3] + (high if scale > 1 else -high)


@dataclass(frozen=True)
class Holder:
    tally: Tally


def count_through(holder: Holder) -> int:
    holder.tally.count += 1
    return holder.tally.count


def unsupported(x: Floats) -> int:
    return len([each for each in x])  # noqa: C416


@given(size=st.integers(1, 23), seed=st.integers(0, 100), scale=st.sampled_from([1, 2]))
def test_numbers_slices_records_and_branches_mean_what_they_do_in_python(size, seed, scale):
    x, results = np.random.default_rng(seed).normal(size=size), []
    for compiled in (False, True):
        tally, rows = Tally(0, 0.0, np.zeros(size, dtype=np.int64)), np.ones((3, size + 2))
        value = runnable(mixed, compiled, scale=scale)(tally, x, rows[:, :size])
        results.append([value, tally.count, tally.largest, *tally.places, *rows.ravel()])
    np.testing.assert_allclose(*results, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("place", range(7))
def test_a_nan_in_any_lane_reaches_the_largest_value(place):
    rows = np.ones((3, 7))
    rows[2, place] = np.nan
    assert np.isnan(
        runnable(mixed, True, scale=1)(Tally(0, 0.0, np.zeros(7, dtype=np.int64)), np.ones(7), rows)
    )


@pytest.mark.parametrize("x", [np.ones(8)[::2], np.ones(4, dtype=np.float32), np.ones(4, dtype=np.int64)])
def test_an_array_that_would_be_misread_is_refused(x):
    with pytest.raises(TypeError, match="contiguous floats"):
        runnable(mixed, True, scale=1)(Tally(0, 0.0, np.zeros(4, dtype=np.int64)), x, np.ones((3, 4)))


def test_a_changing_record_inside_a_frozen_one_is_current_at_every_call():
    holder = Holder(Tally(0, 0.0, np.zeros(1, dtype=np.int64)))
    for start in (0, 10, 20):
        holder.tally.count = start
        assert runnable(count_through, True)(holder) == holder.tally.count == start + 1


def test_other_python_is_refused_by_name():
    with pytest.raises(SyntaxError, match=r"unsupported cannot be compiled at: \[each"):
        runnable(unsupported, True)
