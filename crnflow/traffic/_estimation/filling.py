"""What a station would have read in its gaps, learnt from how it follows its neighbours while it works."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.calibration import Points, Wave, krige
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import COLUMNS, Field
from crnflow.traffic._data.gaps import fill_table
from crnflow.traffic._data.series import smoothed
from crnflow.traffic._estimation.characteristics import Characteristics
from crnflow.traffic._estimation.settings import EstimationSettings
from crnflow.traffic._estimation.speeds import CRAWL

_NEIGHBOURS = 2  # on each side
_PENALTIES = 3.0 ** np.arange(1, 8)
_BLOCKS = 3  # of a station's readings, each predicted from the others to choose the penalty
_DENSE = 21.0, 5.0  # m/s: where waves turn round, and over how much
_FEWEST = 12  # readings for a regression


def completed_readings(
    screened: Detectors, working: Detectors, road: Field, settings: EstimationSettings
) -> Detectors:
    """All stations' records without gaps. One that never worked gets what the stations beside it read.

    ``road`` is the estimate at the working stations, where possible from a fit that did not see that one.
    """
    completed, filled = screened.select(slice(None)), _filled(working, road, settings)
    between = Characteristics(working.positions, screened.positions, screened.interval, settings.wave_speed)
    for name in COLUMNS:
        table = between.blend(getattr(filled, name))
        table[:, np.isin(screened.positions, working.positions)] = getattr(filled, name)
        getattr(completed, name)[:] = table
    completed.faults = screened.statuses()
    return completed


def _filled(stations: Field, road: Field, settings: EstimationSettings) -> Field:
    gapless = {name: fill_table(getattr(stations, name), stations.positions) for name in ("flow", "speed")}
    tables = {name: getattr(stations, name).copy() for name in gapless}
    for name, table in tables.items():
        for column in np.flatnonzero(np.isnan(table).any(axis=0)).tolist():
            own, expected = table[:, column], getattr(road, name)[:, column]
            known = ~np.isnan(own)
            if known.sum() >= _FEWEST and expected[known].sum() > 0:
                expected = expected * own[known].sum() / expected[known].sum()
                features = _features(stations, gapless, road, name, column, settings)
                expected = expected + _ridge_regression(features, own - expected)
                expected = expected + _bridged(own - expected, stations.interval, settings)
                expected = np.clip(expected, 0.7 * np.nanmin(table), 1.1 * np.nanmax(table))
            own[~known] = expected[~known]
    flow, speed = tables.values()
    density = np.where(speed > CRAWL, flow / np.maximum(speed, CRAWL), road.density)
    density = np.where(np.isnan(stations.density), density, stations.density)
    return Field(stations.times, stations.positions, density, flow, speed)


def _features(
    stations: Field,
    gapless: dict[str, Floats],
    road: Field,
    name: str,
    column: int,
    settings: EstimationSettings,
) -> Floats:
    """The estimate there, and the neighbours' records as the waves of jams and of free traffic bring them."""
    times, speed = stations.times, road.speed[:, column]
    free_speed = float(np.quantile(speed, 0.9)) + 1e-9
    jammed = 0.5 + 0.5 * np.tanh((_DENSE[0] - speed) / _DENSE[1])
    features = [
        2 * _standardised(getattr(road, name)[:, column]),
        _standardised(speed),
        _standardised(jammed),
    ]
    for other, rank in _working_neighbours(np.isnan(getattr(stations, name)), column):
        gap = stations.positions[column] - stations.positions[other]
        for quantity, table in gapless.items():
            weight = (1 if quantity == name else 0.5) / rank
            for wave, share in ((-settings.wave_speed, jammed), (free_speed, 1 - jammed)):
                brought = weight * _standardised(
                    np.interp(times - gap / wave, times, np.nan_to_num(table[:, other]))
                )
                quick = brought - smoothed(brought, 5 * settings.short_span, stations.interval)
                features += [brought, brought * share, 1.5 * quick * share]
    return np.column_stack(features)


def _working_neighbours(gaps: np.ndarray, column: int) -> list[tuple[int, int]]:
    """The nearest stations on each side that work during most of this one's gaps, and how near each is."""
    working = np.flatnonzero(gaps[gaps[:, column]].mean(axis=0) < 0.3).tolist()
    sides = (
        [other for other in working if other < column][::-1],
        [other for other in working if other > column],
    )
    return [(other, rank) for side in sides for rank, other in enumerate(side[:_NEIGHBOURS], 1)]


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() + 1e-3 * abs(values.mean()) + 1e-12)


def _ridge_regression(features: Floats, target: Floats) -> Floats:
    """A regression whose penalty does best on blocks of readings that it has not seen."""
    known = ~np.isnan(target)
    features = features - features[known].mean(axis=0)
    rows, wanted = features[known], target[known]
    gram, moments = rows.T @ rows, rows.T @ wanted

    def weights(gram: Floats, moments: Floats) -> Floats:
        """A column for each penalty."""
        sizes, axes = np.linalg.eigh(gram)
        return axes @ ((axes.T @ moments)[:, None] / (sizes[:, None] + _PENALTIES))

    errors = np.zeros(len(_PENALTIES))
    for block, own in zip(np.array_split(rows, _BLOCKS), np.array_split(wanted, _BLOCKS), strict=True):
        found = weights(gram - block.T @ block, moments - block.T @ own)
        errors += np.sum((block @ found - own[:, None]) ** 2, axis=0)
    # Penalties that do about as well share the vote.
    votes = np.exp(-3 * (errors / (errors.min() + 1e-300) - 1))
    return features @ (weights(gram, moments) @ votes / votes.sum())


def _bridged(residuals: Floats, interval: float, settings: EstimationSettings) -> Floats:
    """The residuals at a gap's two ends, fading into it."""
    known = ~np.isnan(residuals)
    points = Points(np.arange(len(residuals)), np.zeros(len(residuals)), {"own": np.ones(len(residuals))})
    waves = {"own": (Wave(1.0, settings.short_span), Wave(0.7, settings.long_span), Wave(1.5))}
    bridged = np.zeros(len(residuals))
    bridged[~known] = krige(
        waves, points[known], residuals[known], points[~known], interval, reach=40, variance=False
    )[0]
    return bridged
