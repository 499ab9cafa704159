"""Fitting a corridor to its detectors."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from crnflow._arrays import Floats
from crnflow._progress import meter, tick
from crnflow.calibration import Objective, Observation, minimize
from crnflow.errors import DataError, FitWarning
from crnflow.model import TimeSeries
from crnflow.solvers import Average
from crnflow.traffic._data.detectors import Detectors, Ramp
from crnflow.traffic._data.lanes import LaneCounts
from crnflow.traffic._data.ramps import checked_ramps
from crnflow.traffic._data.record import screen_record
from crnflow.traffic._models.corridor.corridor import Corridor, Findings
from crnflow.traffic._models.corridor.guesses import Guess, Priors
from crnflow.traffic._models.corridor.incidents import Incident
from crnflow.traffic._models.corridor.layout import Sections
from crnflow.traffic._models.corridor.record import Record
from crnflow.traffic._models.corridor.scenarios import SHOWN_AFTER
from crnflow.traffic._models.network.found import like

#: In each stage, the rate of the pull towards the readings, and the iterations.
STAGES = ((1 / 100, 60), (1 / 300, 60), (1 / 1000, 60), (1 / 3000, 60), (0.0, 200))
PRIORS = Priors()
_HEADROOM = 1.1  # of the fastest station's free speed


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
    guess = Guess(record, sections, counts, checked_ramps(ramps, detectors, working, notes), PRIORS)
    # The road ends at the outermost working stations, so a dead one beyond them has no cell.
    on_road = screened.select(
        (screened.positions >= working.positions[0]) & (screened.positions <= working.positions[-1])
    )
    findings = Findings(sections, guess.values, guess.initial, counts.at(sections.centres), on_road)
    model, variables, done = _guided(findings, record), None, iter(range(1, 10**9))
    observations, total = _observations(model, record), sum(count for *_, count in STAGES)
    for pull, iterations in STAGES:
        objective = Objective(
            model,
            None,
            record.times,
            observations,
            guess.unknowns,
            dt=sections.step,
            parameters={"pull": pull},
        )
        variables = minimize(
            objective,
            variables,
            iterations=iterations,
            tolerance=1e-5,
            callback=lambda _: tick("corridor", next(done) / total),
        ).variables
    assert variables is not None
    found = {
        str(name): _filled(guess.values[str(name)], each)
        for name, each in objective.inputs(variables).items()
    }
    values = guess.values | found
    incidents = _incidents(record, guess, values)
    findings = replace(
        findings,
        values={name: _on_true_clock(record, each) for name, each in values.items()},
        incidents=incidents,
    )
    model = Corridor(findings := replace(findings, shown=_queue_heads(Corridor(findings))))
    notes += _doubts(model, record)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return Corridor(replace(findings, warnings=tuple(notes)))


def _guided(findings: Findings, record: Record) -> Corridor:
    """With a ``pull`` towards the measured densities. While it is strong, the jams lie where they were seen.

    Without it, a jam that the model lacks gives no gradient. The last stages, and the result, have none.
    """
    model, sections, (flow, speed) = Corridor(findings), findings.sections, record.filled
    seen = np.array(
        [np.interp(sections.centres, sections.stations, row) for row in flow / np.maximum(speed, 0.5)]
    )
    middles = record.times[:-1] + record.span / 2
    model.add_parameter(
        "seen", TimeSeries(middles, np.pad(seen, ((0, 0), (0, len(model.nodes) - seen.shape[1])))), "nodes"
    )
    model.add_parameter("on_road", np.arange(len(model.nodes)) < seen.shape[1], "nodes")
    model.add_parameter("pull", 0.0)
    model.add_reaction(
        "F -> O", law="pull * on_road * (min(seen, 0.9 * jam_density) - O)", max_step=sections.step
    )
    return model


def _observations(model: Corridor, record: Record) -> list[Observation]:
    cells = model._findings.sections.cell_at(record.detectors.positions)
    at = {
        name: scipy.sparse.eye_array(width, format="csr")[cells]
        for name, width in (("O", len(model.nodes)), ("move", model._cells.road_count - 1))
    }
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


def _filled(guessed: Any, flat: Floats) -> Any:
    if isinstance(guessed, np.ndarray):
        return flat[: len(guessed)]
    return like(guessed, flat) if isinstance(guessed, Mapping) else like({0: guessed}, flat)[0]


def _on_true_clock(record: Record, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _on_true_clock(record, each) for key, each in value.items()}
    return (
        TimeSeries(record.true_times(value.times), value.values, value.interpolation)
        if isinstance(value, TimeSeries)
        else value
    )


def _incidents(record: Record, guess: Guess, values: Mapping[str, Any]) -> tuple[Incident, ...]:
    found = []
    for station, rows, _ in guess.incidents:
        cell = guess.incident_cell(station)
        start, last = record.true_times(record.times[[rows.start, rows.stop - 1]])
        position = guess._sections.edges[cell + 1]
        found.append(
            Incident(
                float(position),
                float(start),
                float(last + record.span),
                float(values["open"][cell].values[rows].min()),
            )
        )
    return tuple(sorted(found, key=lambda each: each.start))


def _queue_heads(model: Corridor) -> Floats:
    """For each cell, the seconds for which its own capacity held up traffic."""
    values, run = model._findings.values, model.simulate(model.times)
    count = len(values["capacity"]) - 1
    density, flow, road = run[Average("O")][:, :count], run[Average("move")], slice(count)
    wanted = values["max_speed"][road] * density * (1 - values["slowing"][road])
    at_capacity = flow > 0.94 * values["capacity"][road] * (1 - values["capacity_drop"][road])
    supply = values["wave_speed"][1:] * run[Average("F")][:, 1 : count + 1]
    return np.append(
        np.diff(run.times) @ (at_capacity & (wanted > 1.25 * flow) & (supply > 1.04 * flow)), 0.0
    )


def _doubts(model: Corridor, record: Record) -> list[str]:
    doubts, figures = [], model.acceptance()
    if not (model._findings.shown >= SHOWN_AFTER).any():
        reason = (
            "No queue starts on this road"
            if record.congested.mean() > 0.002
            else "The record never leaves free flow"
        )
        doubts.append(
            f"{reason}, so it shows no capacities. They are guesses a little above the most that was seen, "
            "and so is any delay that a change brings."
        )
    if min(figures["geh_under_5"], figures["travel_times_within_15_percent"]) < 0.85:
        doubts.append(
            f"The model misses the usual 85%: {figures['geh_under_5']:.0%} of the hourly counts have GEH under 5, and "
            f"{figures['travel_times_within_15_percent']:.0%} of the travel times are within 15%."
        )
    return doubts
