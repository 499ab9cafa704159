"""Which way traffic runs, as far as the readings show it."""

import numpy as np

from crnflow.model import Floats
from crnflow.traffic import Detectors

_WAVE_SPEEDS = (3.5, 5.0, 7.0)  # m/s, upstream
_JAMMED = 0.6  # of the free speed
_FEWEST_PAIRS, _CLEAR, _CLEARLY_BETTER = 30, 0.5, 0.15


def jams_run_forward(detectors: Detectors) -> bool:
    """Whether jams clearly travel towards higher positions. They travel against the traffic, so that runs the other way."""
    speed, scores = detectors.speed, []
    for column, gap in enumerate(np.diff(detectors.positions)):
        here, there = speed[:, column], speed[:, column + 1]
        lags = {round(gap / wave / detectors.interval) for wave in _WAVE_SPEEDS} - {0}
        if lags and np.isfinite(here).any():
            slow = _JAMMED * np.nanquantile(here, 0.99)
            scores.append(
                [max(_likeness(*pair, lag, slow) for lag in lags) for pair in ((here, there), (there, here))]
            )
    if not scores:
        return False
    forward, backward = np.mean(scores, axis=0)
    return bool(forward > _CLEAR and forward > backward + _CLEARLY_BETTER)


def _likeness(earlier: Floats, later: Floats, lag: int, slow: float) -> float:
    """The correlation of two records of speed, where either is jammed."""
    pairs = np.array([earlier[:-lag], later[lag:]])
    jammed = pairs[:, pairs.min(axis=0) < slow]
    if jammed.shape[1] < _FEWEST_PAIRS or not jammed.std(axis=1).all():
        return 0.0
    return float(np.corrcoef(pairs[:, np.isfinite(pairs).all(axis=0)])[0, 1])
