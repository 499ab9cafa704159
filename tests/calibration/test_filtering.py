import numpy as np
import pytest

import crnflow as cf
from crnflow.calibration import EnsembleFilter, Observation


def test_a_linear_model_is_followed_as_by_kalmans_filter():
    model = cf.Model()
    model.add_species("x", signed=True)
    model.add_reaction("x -> 0", 0.2)
    follower = EnsembleFilter(model, {"x": 1}, spread={"x": 0.4}, drift={"x": 0.2}, members=600)
    mean, variance, kept = 1.0, 0.16, np.exp(-0.2)
    for time, value in enumerate([1.5, 0.9, np.nan, 1.4, 0.2, 0.6], 1):
        follower.update(time, [Observation("x", [value], noise=0.5)])
        mean, variance = kept * mean, kept**2 * (variance + 0.04)
        if not np.isnan(value):
            gain = variance / (variance + 0.25)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        assert [follower.mean("x"), follower.sd("x")] == pytest.approx([mean, variance**0.5], rel=0.08)
    assert follower.forecast("x", [8]).mean() == pytest.approx(kept**2 * mean, rel=0.08)


def test_a_dose_is_given_once_and_time_does_not_run_back():
    model = cf.Model.from_text("A -> 0, k", k=0.5)
    model.add_dose("A", 2, at=[1])
    follower = EnsembleFilter(model, spread={}, members=2)
    for time in (1, 2, 3):
        follower.update(time)
    assert follower.mean("A") == pytest.approx(2 / np.e, rel=1e-4)
    with pytest.raises(cf.DataError, match="cannot go back"):
        follower.update(2)
