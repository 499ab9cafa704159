"""Fitting a corridor to its detectors, by continuation in a nudging term.

A jam that the model lacks gives no gradient. So the first stages add the reaction

    d O / dt = nudging × (measured density − O)

which keeps the jams where they were seen. It fades from stage to stage; the last one, and the result, run on their own.

On its own, a road at capacity is on a knife's edge, and the search may stay far above the misfit that it had with the
nudging. The model is then nudged a little more, and tried again.
"""

import itertools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow import Average, TimeSeries
from crnflow._arrays import Floats
from crnflow._progress import meter, tick
from crnflow.calibration import Minimum, Objective, Observation, minimize
from crnflow.errors import DataError, FitWarning
from crnflow.traffic._data.detectors import Detectors, Ramp
from crnflow.traffic._data.lanes import LaneCounts
from crnflow.traffic._data.ramps import checked_ramps
from crnflow.traffic._data.record import screen_record
from crnflow.traffic._models.corridor.building import corridor_network
from crnflow.traffic._models.corridor.corridor import Corridor
from crnflow.traffic._models.corridor.first_guess import FirstGuess, Priors
from crnflow.traffic._models.corridor.incidents import Incident
from crnflow.traffic._models.corridor.parameters import CorridorParameters
from crnflow.traffic._models.corridor.record import Record
from crnflow.traffic._models.corridor.sections import Sections
from crnflow.traffic._models.network.network import Network

#: In each stage, the rate of the nudging towards the readings, and the iterations.
STAGES = ((1 / 100, 60), (1 / 300, 60), (1 / 1000, 60), (1 / 3000, 60), (0.0, 200))
_RETRIES = ((1 / 10_000, 30), (1 / 30_000, 30), (1 / 3000, 30))
_STRANDED = 1.1  # times the misfit of the last nudged stage
PRIORS = Priors()
_HEADROOM = 1.1  # of the fastest station's free speed
_ACCEPTED = 0.85  # of the hourly counts, and of the travel times


@meter("Fitting", "corridor")
def fit_corridor(detectors: Detectors, lanes: LaneCounts = None, *, ramps: Iterable[Ramp] = ()) -> Corridor:
    """A freeway model that reproduces a record on its own, for asking what would happen if something changed.

    The road's speeds, capacities, wave speeds and capacity drop are constant in time, but for the incidents that it
    finds. The demand has a knot every 5 minutes at the two ends, and every 15 at the ramps. Days share the road.

    Parameters
    ----------
    lanes
        As for ``estimate``. They matter once lanes are closed or added.
    ramps
        Counted ramps. What their counts leave unexplained between two stations is inferred.

    Warns
    -----
    FitWarning
        When readings are left out, the record shows no capacities, or the model misses the usual acceptance figures.
    """
    screened, working, counts, notes = screen_record(detectors, lanes, keep_queues=True)
    if np.isnan(working.flow * working.speed).all():
        raise DataError(
            "A corridor needs two of flow, speed and density, but the detectors have only density."
        )
    record = Record.of(working)
    sections = Sections.around(working.positions, _HEADROOM * float(record.free_speeds.max()))
    guess = FirstGuess(record, sections, counts, checked_ramps(ramps, detectors, working, notes), PRIORS)
    # The road ends at the outermost working stations, so a dead one beyond them has no cell.
    first, last = working.positions[[0, -1]]
    on_road = screened.select((screened.positions >= first) & (screened.positions <= last))
    parameters = CorridorParameters(
        sections, guess.values, guess.initial, counts.at(sections.centres), on_road
    )

    values = guess.values | _fitted_values(_nudged(parameters, record), record, sections, guess)
    parameters = replace(
        parameters,
        values={name: _on_true_clock(record, value) for name, value in values.items()},
        incidents=_incidents(record, sections, guess, values),
    )
    parameters = replace(parameters, shown=_bottleneck_seconds(parameters))
    notes += _diagnostics(parameters, record)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return Corridor(replace(parameters, warnings=tuple(notes)))


def _nudged(parameters: CorridorParameters, record: Record) -> Network:
    model, sections = corridor_network(parameters), parameters.sections
    flow, speed = record.filled
    measured = np.zeros((len(flow), len(model.nodes)))
    for row, at_stations in zip(measured, flow / np.maximum(speed, 0.5), strict=True):
        row[: len(sections.centres)] = np.interp(sections.centres, sections.stations, at_stations)
    model.add_parameter("measured", TimeSeries(record.times[:-1] + record.span / 2, measured), "nodes")
    model.add_parameter("nudging", 0.0)
    law = "nudging * (min(measured, 0.9 * jam_density) - O)"
    model.add_reaction("F -> O", law=law, where=range(len(sections.centres)), max_step=sections.step)
    return model


def _fitted_values(model: Network, record: Record, sections: Sections, guess: FirstGuess) -> dict[str, Any]:
    observations = _observations(record, sections)
    done, total = itertools.count(1), sum(iterations for _, iterations in STAGES)

    def objective(nudging: float) -> Objective:
        parameters = {"nudging": nudging}
        return Objective(
            model, None, record.times, observations, guess.unknowns, dt=sections.step, parameters=parameters
        )

    def descend(start: Minimum | None, nudging: float, iterations: int) -> Minimum:
        return minimize(
            objective(nudging),
            start.variables if start else None,
            iterations=iterations,
            tolerance=1e-5,
            callback=lambda _: tick("corridor", min(1.0, next(done) / total)),
        )

    *nudged_stages, (_, free_iterations) = STAGES
    nudged = None
    for stage in nudged_stages:
        nudged = descend(nudged, *stage)
    assert nudged is not None
    best = latest = descend(nudged, 0.0, free_iterations)
    for stage in _RETRIES:
        if best.value < _STRANDED * nudged.value:
            break
        latest = descend(descend(latest, *stage), 0.0, free_iterations)
        best = min(best, latest, key=lambda found: found.value)
    # The model's arrays go on beyond the cells, over the queues and the sink.
    return {
        str(name): value[: len(sections.centres)] if isinstance(value, np.ndarray) else value
        for name, value in objective(0.0).fitted(best.variables).items()
    }


def _observations(record: Record, sections: Sections) -> list[Observation]:
    cells = sections.cell_at(record.detectors.positions).tolist()
    at = {"O": cells, "move": [(cell, cell + 1) for cell in cells]}
    flow_noise = PRIORS.flow_noise * np.sqrt(np.maximum(record.filled[0], 0.1) * np.nanmean(record.flow))
    speed_noise = PRIORS.speed_noise + PRIORS.speed_share * record.filled[1]
    speed = "(move + 1e-6) / (O + 4e-8)"
    return [
        Observation("move", record.flow, at, average=True, noise=flow_noise, robust=3),
        Observation(speed, record.speed, at, average=True, noise=speed_noise, robust=5),
        # Travel times hang on the low speeds.
        Observation(
            f"log({speed})", np.log(np.maximum(record.speed, 1)), at, average=True, noise=PRIORS.pace_noise
        ),
    ]


def _on_true_clock(record: Record, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {cell: _on_true_clock(record, series) for cell, series in value.items()}
    if isinstance(value, TimeSeries):
        return TimeSeries(record.true_times(value.times), value.values, value.interpolation)
    return value


def _incidents(
    record: Record, sections: Sections, guess: FirstGuess, values: Mapping[str, Any]
) -> tuple[Incident, ...]:
    found = []
    for station, rows, _ in guess.blockages:
        cell = guess.incident_cell(station)
        start, last = record.true_times(record.times[[rows.start, rows.stop - 1]]).tolist()
        least_open = float(values["open"][cell].values[rows].min())
        found.append(Incident(float(sections.edges[cell + 1]), start, last + record.span, least_open))
    return tuple(sorted(found, key=lambda incident: incident.start))


def _bottleneck_seconds(parameters: CorridorParameters) -> Floats:
    """For each cell, the seconds for which its own capacity held up traffic."""
    values, run = parameters.values, corridor_network(parameters).simulate(parameters.times)
    count = len(values["capacity"]) - 1
    density, flow, road = run[Average("O")][:, :count], run[Average("move")], slice(count)
    demand = values["max_speed"][road] * density * (1 - values["slowing"][road])
    supply = values["wave_speed"][1:] * run[Average("F")][:, 1 : count + 1]
    at_capacity = flow > 0.94 * values["capacity"][road] * (1 - values["capacity_drop"][road])
    holds_up = at_capacity & (demand > 1.25 * flow) & (supply > 1.04 * flow)
    return np.append(np.diff(run.times) @ holds_up, 0.0)


def _diagnostics(parameters: CorridorParameters, record: Record) -> list[str]:
    messages, figures = [], Corridor(parameters).acceptance()
    if not parameters.capacity_shown.any():
        has_jams = record.congested.mean() > 0.002
        reason = "No queue starts on this road" if has_jams else "The record never leaves free flow"
        messages.append(
            f"{reason}, so it shows no capacities. They are guesses a little above the most that was seen, "
            "and so is any delay that a change brings."
        )
    counts, travel_times = figures["geh_under_5"], figures["travel_times_within_15_percent"]
    if min(counts, travel_times) < _ACCEPTED:
        messages.append(
            f"The model misses the usual {_ACCEPTED:.0%}: {counts:.0%} of the hourly counts have GEH under 5, and "
            f"{travel_times:.0%} of the travel times are within 15%."
        )
    return messages
