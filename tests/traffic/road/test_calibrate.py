import functools

import numpy as np
import pandas as pd
import pytest

import crnflow as cf
from crnflow import traffic

TIMES = np.arange(21) * 0.05
START = 0.2 + 0.5 * np.exp(-(((np.arange(9) - 3) / 1.5) ** 2))


def own_data(speed):
    """From the very model that is fitted, with one subcell and the step of a speed bound of 1.5."""
    road = traffic.road(0.9, 9, speed, 1.0, ends="fixed")
    return cf.simulate(road, {"O": START}, TIMES, "euler", dt=0.025)["O"]


def calibrate(density, **options):
    return traffic.calibrate(density, 0.05, 0.1, **{"subcells": 1, **options})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"observed": [4]},
        {"optimizer": "polak-ribiere"},
        {"optimizer": "steepest-descent", "gradient": "tangent"},
    ],
)
def test_a_constant_speed_is_recovered_with_its_flows(options):
    data = own_data(0.8)
    fit = calibrate(3 * data, jam_density=3, **options)
    assert fit.max_speed == pytest.approx(0.8, rel=1e-6)
    assert fit.rmse < 1e-6
    np.testing.assert_allclose(fit.flow, 3 * 0.8 * data * (1 - data), rtol=1e-5)


@pytest.mark.parametrize(
    ("rates", "speed", "shape"),
    [
        ("time", cf.TimeSeries([0, 1], [0.4, 1.2]), (21,)),
        ("space", np.linspace(1.2, 0.4, 8), (10,)),
        ("space-time", cf.TimeSeries([0, 1], [np.linspace(1.2, 0.4, 8), np.linspace(0.4, 1.2, 8)]), (21, 10)),
    ],
)
def test_varying_rates_explain_what_a_constant_cannot(rates, speed, shape):
    data = own_data(speed)
    fit = calibrate(data, rates=rates, smoothing=1e-3)
    assert fit.max_speed.shape == shape
    assert fit.rmse < 0.05 * calibrate(data).rmse
    if rates == "time":
        np.testing.assert_allclose(fit.max_speed[2:12], 0.4 + 0.8 * TIMES[2:12], rtol=0.03)


@pytest.mark.parametrize("observed", [[2, 4, 6], [4]])
def test_smoothing_is_chosen_without_looking_at_hidden_columns(observed):
    data = own_data(cf.TimeSeries([0, 1], [0.4, 1.2]))
    blind = np.full_like(data, np.nan)
    blind[0], blind[:, [0, *observed, 8]] = data[0], data[:, [0, *observed, 8]]
    fit = calibrate(data, rates="time", observed=observed)
    assert fit.smoothing == min(fit.validation, key=fit.validation.get) < 100
    np.testing.assert_array_equal(calibrate(blind, rates="time").density, fit.density)


def test_a_collapse_and_a_speed_on_its_bound_are_warned_of():
    with pytest.warns(cf.FitWarning, match="collapsed towards 0"):
        calibrate(np.tile(START, (21, 1)))
    with pytest.warns(cf.FitWarning, match="sits on its bound"):
        calibrate(own_data(1.8), speed_bound=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jam_density": 0.5}, "row 0, column 2 is above the jam density of 0.5"),
        ({"observed": [0]}, "interior ones are 1 to 7"),
        ({"observed": []}, "nothing to fit"),
        ({"rates": "wavy"}, "Unknown rate mode"),
        ({"subcells": 0}, "subcells must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(cf.CrnflowError, match=message):
        calibrate(own_data(0.8), **options)


def test_the_synthetic_study_matches_an_independent_computation(shared, example):
    study = example("synthetic_study")
    truth = functools.cache(study.fine_truth)
    reference = pd.read_csv(shared / "reference" / "synthetic_study.csv")
    assert len(reference) == 120
    for row in reference.itertuples():
        fit = study.fit(
            study.cell_means(truth(row.times), row.cells),
            row.subcells,
            row.speed_bound,
            row.scheme,
            row.observed,
        )
        assert fit.substeps == row.substeps
        assert fit.max_speed == pytest.approx(row.speed, abs=1e-3), row
        assert fit.rmse == pytest.approx(row.rmse, rel=2e-3), row
