"""Estimating a road's traffic from a few detectors."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

import numpy as np

from crnflow._progress import meter
from crnflow.errors import DataError, FitWarning, choose
from crnflow.traffic._detectors import Detectors, Ramp
from crnflow.traffic._estimation import default_estimate
from crnflow.traffic._estimation.grid import cell_centres
from crnflow.traffic._lanes import LaneCounts, read_lanes
from crnflow.traffic._progress import Progress
from crnflow.traffic._published import published_estimate
from crnflow.traffic._result import Estimate, verdicts
from crnflow.traffic._screening import find_suspects

_FASTEST = 60.0  # m/s, as a mean over an interval
_MOST_IMPOSSIBLE = 0.1


@meter("Fitting", "tasks")
def estimate(
    detectors: Detectors,
    lanes: LaneCounts = None,
    cell_length: float | None = None,
    *,
    ramps: Iterable[Ramp] = (),
    method: str = "default",
    seed: int = 0,
    progress: Progress | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Density, flow and speed between detectors, with an uncertainty and a check against baselines.

    Nothing needs tuning: the wave speed, correlations, noise and grid come from the detectors.

    Parameters
    ----------
    lanes
        A number, or a dict from the position where a stretch begins to its number of lanes. The
        default is what the detectors state, or else as few as their traffic needs.
    cell_length
        The spacing of the result, in metres.
    ramps
        Known ramps, measured or not. Unknown ones are inferred as a source between two detectors.
    method
        ``"published"`` runs ``calibrate`` with space-time rates instead.
    seed
        For the draws behind the uncertainty; the estimate itself does not depend on it.
    progress
        Called with the current task and the share of the work that is done. Without it, a terminal gets a bar.
    executor
        Fits the windows of a long record: a ``concurrent.futures`` executor or a Dask client.

    Warns
    -----
    FitWarning
        When a baseline does better, a detector disagrees with its neighbours, or flow is poorly known.
    """
    published = choose("method", method, {"default": False, "published": True})
    working, notes = _working_detectors(detectors)
    counts, centres = read_lanes(lanes, working), cell_centres(working, cell_length)
    known_ramps = [_checked_ramp(ramp, working) for ramp in ramps]
    if published and known_ramps:
        raise DataError("The published method has no ramps. Leave them out, or use the default method.")
    if published and executor is not None:
        raise DataError(
            "The published method has no windows to share out. Leave out the executor (--scheduler)."
        )
    if published:
        parts = published_estimate(working, counts, centres, progress)
    else:
        parts = default_estimate(working, counts, known_ramps, centres, seed, progress, executor)

    suspects = find_suspects(working)
    notes += parts.pop("warnings")
    notes += [
        f"The detector at {position:g} m disagrees with its neighbours: {reason}. Check it, or look for a ramp."
        for position, reason in suspects.items()
    ]
    notes += verdicts(parts["validation"])
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    parts["settings"] = {
        "method": method,
        "lanes": list(counts.counts) if counts.changes else counts.counts[0],
        "lane_changes_m": list(counts.changes),
        "lanes_guessed": counts.guessed,
        "cell_length_m": float(centres[1] - centres[0]),
        "interval_s": working.interval,
        **parts["settings"],
    }
    return Estimate(
        working.times, centres, detectors=working, suspects=suspects, warnings=tuple(notes), **parts
    )


def _working_detectors(detectors: Detectors) -> tuple[Detectors, list[str]]:
    if not isinstance(detectors, Detectors):
        raise DataError(
            f"Expected Detectors, from crnflow.io.read_detectors, but got a {type(detectors).__name__}."
        )
    if np.isnan(detectors.density).all():
        raise DataError("An estimate needs density, or both flow and speed; the detectors have neither.")
    detectors, notes = _without_impossible_speeds(detectors)
    silent = np.isnan([detectors.density, detectors.flow, detectors.speed]).all(axis=(0, 1))
    if (~silent).sum() < 2:
        raise DataError("An estimate needs readings from two or more detectors.")
    notes += [
        f"The detector at {position:g} m has no readings, and was left out."
        for position in detectors.positions[silent]
    ]
    return detectors.select(~silent) if silent.any() else detectors, notes


def _without_impossible_speeds(detectors: Detectors) -> tuple[Detectors, list[str]]:
    """A few come from dividing by a density near zero. Many come from a wrong unit."""
    too_fast = detectors.speed > _FASTEST
    if not too_fast.any():
        return detectors, []
    first = detectors.describe("speed", *np.argwhere(too_fast)[0])
    if too_fast.sum() > _MOST_IMPOSSIBLE * np.sum(~np.isnan(detectors.speed)):
        raise DataError(f"{first} is faster than traffic goes. Check the units of the columns.")
    kept = detectors.select(np.arange(len(detectors.positions)))
    for table in (kept.density, kept.flow, kept.speed):
        table[too_fast] = np.nan
    return kept, [
        f"{first} is faster than traffic goes. Such readings were left out: {too_fast.sum()} in all."
    ]


def _checked_ramp(ramp: Ramp, detectors: Detectors) -> Ramp:
    first, last = detectors.positions[[0, -1]]
    if not isinstance(ramp, Ramp) or not first < ramp.position < last:
        raise DataError(
            f"A ramp must be a Ramp between the end detectors, at {first:g} and {last:g} m: {ramp!r:.80}."
        )
    if ramp.flow is None:
        return ramp
    try:
        return Ramp(ramp.position, np.broadcast_to(np.asarray(ramp.flow, dtype=float), detectors.times.shape))
    except (TypeError, ValueError):
        raise DataError(
            f"The ramp at {ramp.position:g} m needs a flow for each of {len(detectors.times)} intervals."
        ) from None
