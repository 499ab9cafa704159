"""Synthetic roads whose answers are known: a lane drop by Newell's cumulative curves, and a travelling wave."""

import numpy as np

from crnflow import traffic

SPEED, WAVE, JAM, CAPACITY, DROP_AT = 28.0, 5.5, 0.4, 1.2, 4250.0
STATIONS, SECONDS = np.arange(0, 5001, 500.0), np.arange(-1200, 10801.0)


def demand(factor=1.0):
    return factor * np.interp(SECONDS, [900, 1800, 4500, 5400], [0.8, 1.35, 1.35, 0.7])


def _counts(factor, capacity):
    """The vehicles that have entered, and that have passed the bottleneck."""
    entered = np.cumsum(demand(factor))
    arrived, allowed = (
        np.interp(SECONDS - DROP_AT / SPEED, SECONDS, entered),
        np.cumsum(capacity + 0 * SECONDS),
    )
    return entered, arrived, allowed + np.minimum.accumulate(arrived - allowed)


def delay(factor=1.0):
    """In vehicle hours."""
    _, arrived, passed = _counts(factor, CAPACITY)
    return (arrived - passed).sum() / 3600


def detectors(factor=1.0, capacity=CAPACITY, seed=0):
    entered, _, passed = _counts(factor, capacity)

    def count(times, x):
        if x > DROP_AT:
            return np.interp(times - (x - DROP_AT) / SPEED, SECONDS, passed)
        queued = np.interp(times - (DROP_AT - x) / WAVE, SECONDS, passed) + JAM * (DROP_AT - x)
        return np.minimum(np.interp(times - x / SPEED, SECONDS, entered), queued)

    times, fine = np.arange(0, 9001.0, 60), np.arange(0.5, 9000)
    flow = np.array([np.diff(count(times, x)) / 60 for x in STATIONS]).T
    density = np.array(
        [(count(fine, x - 10) - count(fine, x + 10)).reshape(-1, 60).mean(axis=1) / 20 for x in STATIONS]
    ).T
    noise = 1 + 0.01 * np.random.default_rng(seed).standard_normal((2, *flow.shape))
    return traffic.Detectors(times[:-1], STATIONS, flow=flow * noise[0], speed=flow / density * noise[1])


def waves(rows=120, stations=STATIONS):
    """Stop and go, every 30 s."""
    times = 30.0 * np.arange(rows)
    phase = times[:, None] + stations / WAVE
    speed = 12 + 5 * np.sin(phase / 70) + 3 * np.sin(phase / 113 + 1)
    speed += np.random.default_rng(0).normal(0, 0.4, speed.shape)
    return traffic.Detectors(times, stations, flow=JAM * speed * WAVE / (speed + WAVE), speed=speed)
