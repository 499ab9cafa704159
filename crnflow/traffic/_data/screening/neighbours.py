"""Readings that the stations on both sides contradict. All sizes here are logarithms of ratios."""

from collections.abc import Iterator

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import ratio
from crnflow.traffic._data.screening.limits import JAMMED, WAVE_SPEED
from crnflow.traffic._data.screening.runs import episodes
from crnflow.traffic._data.screening.steps import LARGE, Ratios
from crnflow.traffic._data.series import moving_means, quantiles, roughness

_SPEED_STEP = 0.22
_LEAST_OF_A_LANE, _USUAL_LANES = 0.78, 4  # the least step in flow is that share of an average lane's
_FAR = {"flow": 1.1, "speed": 0.2}  # ramps and gains explain a lot of flow
_SPAN = 900.0  # s that are compared across a step, and that a departure must last
_LIGHT, _HEAVY = 0.35, 0.7  # of a station's highest flows
_SPIKE, _SHORTEST_SPIKE = 0.7, 15.0  # in fewer seconds, one slow truck or one long gap is a spike


def contradicted(detectors: Detectors, name: str) -> np.ndarray:
    """Episodes in which a station's flow or speed steps away from both neighbours' or lies far off, and lone spikes."""
    found = np.zeros(detectors.flow.shape, dtype=bool)
    span = max(3, round(_SPAN / detectors.interval))
    # A few vehicles more on both sides keep an empty night from giving wild ratios.
    table = getattr(detectors, name) + (4 / detectors.interval if name == "flow" else 1)
    test = _wrong_flows if name == "flow" else _wrong_speeds
    working = np.flatnonzero(~np.isnan(table).all(axis=0)).tolist()
    for number, column in enumerate(working):
        sides = working[:number][-1:] + working[number + 1 :][:1]
        if sides and detectors.interval >= _SHORTEST_SPIKE:
            found[:, column] = _spikes(np.log(table[:, column]), np.log(table[:, sides]))
        for episode in test(detectors, table, [column, *sides], span) if len(sides) == 2 else ():
            found[episode, column] = True
    return found & ~np.isnan(table)


def _wrong_flows(detectors: Detectors, flows: Floats, columns: list[int], span: int) -> Iterator[slice]:
    logs = np.log(moving_means(flows[:, columns].T, span // 6 | 1))
    ratios, own = Ratios(logs[0] - logs[1:], span), flows[:, columns[0]]
    light = _LIGHT * quantiles(own, 0.95)
    lanes = _USUAL_LANES if detectors.lanes is None else max(detectors.lanes[columns[0]], _USUAL_LANES - 1)
    steps = [
        (row, size)
        for row, size in ratios.steps(_LEAST_OF_A_LANE / lanes)
        # At night a few vehicles on a ramp make a small step.
        if abs(size) > LARGE
        or (ratios.is_quick(row, size) and quantiles(own[max(row - span, 0) : row + span], 0.75) > light)
    ]
    yield from (episode for episode, *_ in ratios.between(steps))
    yield from (episode for episode, _ in _far(ratios, _FAR["flow"]))


def _wrong_speeds(detectors: Detectors, speeds: Floats, columns: list[int], span: int) -> Iterator[slice]:
    own, *sides = (np.log(_brought(detectors, speeds, other, columns[0])) for other in columns)
    ratios = Ratios(own - np.array(sides), span)
    steady = Ratios(moving_means(ratios.values, span // 6 | 1), span)
    stepped = [
        (episode, sign, all(_is_sudden(own, *edge) for edge in edges))
        for episode, sign, edges in ratios.between(ratios.steps(_SPEED_STEP))
    ]
    for episode, sign, sudden in [*stepped, *((*far, False) for far in _far(steady, _FAR["speed"]))]:
        apart = (sign * ratios.level(episode)).min() > _SPEED_STEP / 2
        if apart and (sudden or not _is_traffic(detectors, columns, episode, sign, span)):
            yield episode


def _brought(detectors: Detectors, speeds: Floats, other: int, column: int) -> Floats:
    """Another station's speeds as they would show here: jams take a while to arrive."""
    rows, gap = np.arange(len(speeds)), detectors.positions[other] - detectors.positions[column]
    earlier = np.clip(rows - round(gap / WAVE_SPEED / detectors.interval), 0, len(rows) - 1)
    return speeds[np.where(speeds[earlier, other] < JAMMED, earlier, rows), other]


def _far(ratios: Ratios, margin: float) -> Iterator[tuple[slice, int]]:
    for sign in (1, -1):
        beyond = np.clip(np.min(sign * ratios.values, axis=0) / margin - 1, -2, 2)
        for episode in episodes(np.nan_to_num(beyond, nan=-0.1), ratios.span):
            yield episode, sign


def _is_sudden(own: Floats, row: int, size: float) -> bool:
    """Whether a record takes nearly all of a step from one interval to the next, as traffic seldom does."""
    jumps = np.nan_to_num(np.diff(own[max(row - 3, 0) : row + 3])) * np.sign(size)
    return bool(jumps.max() > max(0.8 * abs(size), 1.3 * np.sort(np.abs(jumps))[-2:][0], LARGE))


def _is_traffic(detectors: Detectors, columns: list[int], episode: slice, sign: int, span: int) -> bool:
    """A short queue also differs from both sides, and so does a gap between two queues. But light traffic makes none."""
    flow, sides = detectors.flow[:, columns[0]], detectors.speed[episode][:, columns[1:]]
    light = flow[episode] < _HEAVY * quantiles(flow, 0.95)
    queued = bool((quantiles(sides, 0.1) < JAMMED).any())
    if sign < 0 and np.sum(light & (sides > JAMMED).all(axis=1)) >= 3 * span:
        return False
    return (queued or (light.mean() < 0.5 and sign < 0)) and not _occupancy_denies(
        detectors, columns, episode, sign
    )


def _occupancy_denies(detectors: Detectors, columns: list[int], episode: slice, sign: int) -> bool:
    """Whether the speeds would make vehicles far longer or shorter than at the neighbours at that time."""
    if detectors.occupancy is None:
        return False
    lanes = 1.0 if detectors.lanes is None else detectors.lanes[columns]
    lengths = np.log(
        np.maximum(ratio(detectors.occupancy[:, columns], detectors.density[:, columns] / lanes), 1e-9)
    )
    during, outside = quantiles(lengths[episode], 0.5), np.delete(lengths, episode, axis=0)
    changes = during - quantiles(outside, 0.5) if 4 * len(outside) > len(lengths) else during
    return bool((sign * (changes[0] - changes[1:]) > _SPEED_STEP).all())


def _spikes(own: Floats, sides: Floats) -> np.ndarray:
    """One reading far from a calm record, which no neighbour shares."""
    before, after = np.r_[np.nan, own[:-1]], np.r_[own[1:], np.nan]
    least = max(_SPIKE, 6 * np.nan_to_num(roughness(own[:, None])[0]))
    lone = (np.abs(before - after) < _SPIKE / 2) & (
        np.minimum(np.abs(own - before), np.abs(own - after)) > least
    )
    around = np.lib.stride_tricks.sliding_window_view(np.pad(sides, [(5, 5), (0, 0)], "edge"), 11, axis=0)[
        lone
    ]
    lone[lone] = ~(np.fmax.reduce(around, axis=2) - np.fmin.reduce(around, axis=2) > _SPIKE).any(axis=1)
    return lone
