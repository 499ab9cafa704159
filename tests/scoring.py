"""Errors against a known truth, at the cells without a detector. Shared by tests and benchmarks."""

import warnings

import numpy as np

import crnflow as cf
from crnflow import traffic

#: For each file: its lanes, and the most error allowed in veh/km, veh/h and km/h.
NGSIM = {
    "us101_3": (5, 28, 740, 3.7), "us101_5": (5, 21.5, 615, 2.6), "us101_9": (5, 17.5, 560, 1.8),
    "i80_4": (6, 34, 700, 2.6), "i80_3": (6, 46, 780, 3.5),
}  # fmt: skip


def read_ngsim(shared, name):
    folder = shared / "data" / "ngsim"
    return (
        cf.io.read_detectors(folder / file)
        for file in (f"{name}_detectors.csv", f"{name.split('_')[0]}_truth.csv")
    )


def quiet_estimate(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=cf.FitWarning):
        return traffic.estimate(*arguments, **options)


def sensors(truth, columns):
    return traffic.Detectors(
        truth.times, truth.positions[columns], truth.density[:, columns], truth.flow[:, columns]
    )


def thinned(detectors, share, seed=0):
    kept = np.where(np.random.default_rng(seed).random(detectors.density.shape) < share, np.nan, 1)
    return traffic.Detectors(
        detectors.times, detectors.positions, detectors.density * kept, detectors.flow * kept
    )


def _at_hidden(field, name, truth, detectors):
    first, last = detectors.positions[[0, -1]]
    hidden = [x for x in np.setdiff1d(truth.positions, detectors.positions) if first < x < last]
    return np.array([np.interp(hidden, field.positions, row) for row in getattr(field, name)[1:]])


def errors(field, truth, detectors):
    """Density in veh/km, flow in veh/h and speed in km/h."""
    (k, q), (true_k, true_q) = (
        [_at_hidden(each, name, truth, detectors) for name in ("density", "flow")] for each in (field, truth)
    )
    speed = q / np.maximum(k, 1e-3) - true_q / np.maximum(true_k, 1e-3)
    return np.sqrt(np.mean(np.square([k - true_k, q - true_q, speed]), axis=(1, 2))) * [1000, 3600, 3.6]


def coverage(state, truth):
    density, sd, true = (
        _at_hidden(*each, truth, state.detectors)
        for each in [(state, "density"), (state, "density_sd"), (truth, "density")]
    )
    return np.mean(np.abs(density - true) <= 1.645 * sd)


def baseline_errors(truth, detectors):
    baselines = traffic.linear_interpolation, traffic.adaptive_smoothing
    return [errors(baseline(detectors, truth.positions), truth, detectors) for baseline in baselines]
