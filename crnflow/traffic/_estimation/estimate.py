"""Estimating a road's traffic from a few detectors."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

from crnflow._progress import meter
from crnflow.errors import DataError, FitWarning, choose
from crnflow.traffic._data.detectors import Detectors, Ramp
from crnflow.traffic._data.lanes import LaneCounts
from crnflow.traffic._data.ramps import checked_ramps
from crnflow.traffic._data.record import screen_record
from crnflow.traffic._data.screening import find_suspects
from crnflow.traffic._data.trajectories import Trajectories
from crnflow.traffic._estimation.context import RoadContext
from crnflow.traffic._estimation.decomposition import default_estimate
from crnflow.traffic._estimation.filling import completed_readings
from crnflow.traffic._estimation.grid import cell_centres
from crnflow.traffic._estimation.probes import probe_boxes
from crnflow.traffic._estimation.published import published_estimate
from crnflow.traffic._estimation.result import Estimate, validation_warnings
from crnflow.traffic._estimation.settings import SETTINGS
from crnflow.traffic._progress import Progress


@meter("Fitting", "tasks")
def estimate(
    detectors: Detectors,
    lanes: LaneCounts = None,
    cell_length: float | None = None,
    *,
    ramps: Iterable[Ramp] = (),
    probes: Trajectories | None = None,
    method: str = "default",
    seed: int = 0,
    progress: Progress | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Density, flow and speed between detectors, with an uncertainty and a check against baselines.

    Nothing needs tuning. Faulty readings are left out, and the result's ``readings`` has them filled in.

    Parameters
    ----------
    lanes
        A number, or a dict from the position where a stretch begins to its number of lanes. The
        default is what the detectors state, or else as few as their traffic needs.
    cell_length
        The spacing of the result, in metres.
    ramps
        Known ramps, measured or not. Unknown ones are inferred as a source between two detectors.
    probes
        Vehicles that report their position, from ``crnflow.io.read_trajectories``. Their speeds are fitted too,
        and show the detectors' bias.
    method
        ``"published"`` runs ``calibrate`` with space-time rates instead.
    seed
        Has no effect, as nothing is drawn at random.
    progress
        Called with the current task and the share of the work that is done. Without it, a terminal gets a bar.
    executor
        Fits the windows of a long record: a ``concurrent.futures`` executor or a Dask client.

    Warns
    -----
    FitWarning
        When readings are left out, a baseline does better, a detector disagrees with its neighbours, or
        flow is poorly known.
    """
    published = choose("method", method, {"default": False, "published": True})
    screened, working, counts, notes = screen_record(detectors, lanes)
    centres, known_ramps = cell_centres(working, cell_length), checked_ramps(ramps, detectors, working, notes)
    if published and (known_ramps or probes is not None):
        raise DataError(
            "The published method has no ramps or probes. Leave them out, or use the default method."
        )
    if published and executor is not None:
        raise DataError(
            "The published method has no windows to share out. Leave out the executor (--scheduler)."
        )
    if published:
        found = published_estimate(working, counts, centres, progress)
        road, own_settings = found.fitted, found.settings
    else:
        context = RoadContext(
            counts, known_ramps, None if probes is None else probe_boxes(probes, working, notes)
        )
        found, road = default_estimate(working, context, centres, SETTINGS, progress, executor)
        own_settings = found.settings | {"seed": seed}
    readings = completed_readings(screened, working, road, SETTINGS)

    suspects = find_suspects(working)
    notes += found.warnings
    notes += [
        f"The detector at {working.chainage.text(position)} disagrees with its neighbours: {reason}. "
        "Check it, or look for a ramp."
        for position, reason in suspects.items()
    ]
    notes += validation_warnings(found.validation)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    settings = {
        "method": method,
        "lanes": list(counts.counts) if counts.changes else counts.counts[0],
        "lane_changes_m": list(counts.changes),
        "lanes_guessed": counts.guessed,
        "cell_length_m": float(centres[1] - centres[0]),
        "interval_s": working.interval,
        **own_settings,
    }
    return replace(found, readings=readings, suspects=suspects, settings=settings, warnings=tuple(notes))
