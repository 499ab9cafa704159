"""The unknowns of a corridor: where each starts, and how far it may stray."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from crnflow import TimeSeries
from crnflow._arrays import Floats, Ints
from crnflow.calibration import Affine, Exponential, Gaussian, Linear, Logistic, Unknown
from crnflow.traffic._data.detectors import Ramp
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._data.series import quantiles
from crnflow.traffic._models.corridor.incidents import find_blockages
from crnflow.traffic._models.corridor.record import WARM_UP, Record, means_over
from crnflow.traffic._models.corridor.sections import Sections

RAMP_SPAN = 900.0  # s between a ramp's knots
_FASTEST_WAVE = 0.4  # of the top speed, which keeps a cell from overflowing
_ROUNDING = 0.01  # of the corners; two equal limits give 5% less than either
_FREE_OUTFLOW = 50.0  # veh/s
_HOLDS_UP = 600.0  # s at the head of a queue, from which a station counts as a bottleneck


@dataclass(frozen=True)
class Priors:
    """Standard deviations, of logarithms or of logits; and the noise of the readings."""

    speed: float = 0.1
    capacity: float = 0.1
    jam_density: float = 0.2
    wave: float = 0.4
    drop: float = 0.7
    slowing: float = 0.7
    inflow: float = 0.1
    outflow: float = 0.1
    ramps: float = 0.12
    incident: float = 0.7
    speed_noise: float = 1.5  # m/s
    speed_share: float = 0.04
    flow_noise: float = 0.05
    pace_noise: float = 0.17
    spare: float = 1.15  # the capacity over the most that was seen, where no queue starts
    guessed_lanes: float = 1.15  # the most that is added to that for lanes which nobody has stated
    tight: float = 0.95  # and where one does
    usual_wave: float = 5.0  # m/s
    usual_drop: float = 0.05


class Knots:
    """The times of a series: about evenly spaced in each day, where they are free, and in the nights between days.

    The series is zero in a night, and takes the next day's first value for the warm-up before it.
    """

    def __init__(self, record: Record, span: float) -> None:
        self._record = record
        free: list[float] = []
        knots: list[tuple[float, int | None]] = []  # each with the free knot whose value it has
        for day in record.days:
            start, end = record.times[[day.start, day.stop]]
            within = np.linspace(start, end, 1 + max(1, int((end - start) / span + 1e-9))).tolist()
            if start > 0:
                knots += [(start - WARM_UP - record.span, None), (start - WARM_UP, len(free))]
            knots += [(time, number) for number, time in enumerate(within, len(free))]
            if day.stop < len(record.flow):
                knots.append((end + record.span, None))
            free += within
        self.times, self.free = np.array([time for time, _ in knots]), np.array(free)
        rows, columns = np.array([(row, own) for row, (_, own) in enumerate(knots) if own is not None]).T
        #: All knots × those that are free.
        self.spread = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), shape=(len(knots), len(free))
        )

    def means(self, table: Floats) -> Floats:
        """The mean of a table's rows around each free knot."""
        record = self._record
        width = max(self.free[1] - self.free[0], record.span)
        middles, in_a_day = record.times[:-1] + record.span / 2, np.zeros(len(table), dtype=bool)
        in_a_day[np.r_[*record.days]] = True
        weights = np.maximum(0, 1 - np.abs(self.free[:, None] - middles) / width) * in_a_day
        return weights @ table / weights.sum(axis=1, keepdims=True)

    def series(self, values: Floats) -> TimeSeries:
        """The series with these values at the free knots."""
        return TimeSeries(self.times, self.spread @ values)


class FirstGuess:
    """``values`` are a corridor's on the fit's clock, and ``unknowns`` those that are fitted."""

    def __init__(
        self, record: Record, sections: Sections, lanes: Lanes, ramps: Sequence[Ramp], priors: Priors
    ) -> None:
        self._record, self._sections, self._priors = record, sections, priors
        self._cells, self._links = len(sections.link_of), len(sections.counts)
        self.values: dict[str, Any] = {"rounding": _ROUNDING, "profile": 1.0}
        self.unknowns: list[Unknown] = []
        self.blockages = find_blockages(record)
        self._guess_road(lanes)
        self._guess_demand(ramps)
        self._guess_outflow()
        self._guess_incidents()

    def incident_cell(self, station: int) -> int:
        """The cell before the next station's."""
        here, there = self._sections.cell_at(self._sections.stations[station : station + 2])
        return int(max(here, there - 1))

    def _at_cells(self, by_station: Floats) -> Floats:
        return np.interp(self._sections.centres, self._sections.stations, by_station)

    def _add_by_cell(self, name: str, start: Floats | float, sd: float, top: float | None = None) -> None:
        """Add a value for each cell, below ``top`` or else on a log scale."""
        start = np.broadcast_to(start, self._cells)
        if top is None:
            scale: Exponential | Logistic = Exponential()
            mean = np.log(start)
        else:
            scale = Logistic(0, top)
            mean = scale.invert(np.minimum(start, 0.97 * top))
        self.values[name] = scale.apply(mean)
        self.unknowns.append(
            Unknown(name, np.zeros(self._cells), [Gaussian(mean, sd), scale], at=range(self._cells))
        )

    def _guess_road(self, lanes: Lanes) -> None:
        record, priors, sections = self._record, self._priors, self._sections
        flow, speed = record.filled
        density = flow / np.maximum(speed, 0.5)
        nearest = np.abs(sections.centres[:, None] - sections.stations).argmin(axis=1)
        most = np.maximum(quantiles(flow, 0.97), 0.05)
        # The jam density is where the congested branch through the jams' readings, or through the most, meets zero flow.
        roomy = most / record.free_speeds + 1.15 * most / priors.usual_wave
        in_jams = quantiles(np.where(record.congested, density + flow / priors.usual_wave, np.nan), 0.5)
        jam_density = np.where(np.isnan(in_jams), 1.1 * roomy, np.fmax(in_jams, 0.9 * roomy))[nearest]
        self._add_by_cell(
            "max_speed", 1.03 * self._at_cells(record.free_speeds), priors.speed, sections.top_speed
        )
        self._add_by_cell("capacity", self._capacities(lanes, most, nearest), priors.capacity)
        self._add_by_cell("jam_density", jam_density, priors.jam_density)
        self._add_by_cell("wave_speed", priors.usual_wave, priors.wave, _FASTEST_WAVE * sections.top_speed)
        self._add_by_cell("capacity_drop", priors.usual_drop, priors.drop, 0.25)
        self._add_by_cell("slowing", 0.06, priors.slowing, 0.3)
        self.initial = np.minimum(self._at_cells(density[0]), 0.6 * jam_density) + 1e-6

    def _capacities(self, lanes: Lanes, most: Floats, nearest: Ints) -> Floats:
        """By cell, from the ``most`` that each station was seen to carry and the station ``nearest`` to each cell."""
        record, priors, sections = self._record, self._priors, self._sections
        heads = record.congested[:, :-1] & ~record.congested[:, 1:]
        for blockage in self.blockages:
            heads[blockage.rows, blockage.station] = False
        # A queue that ends between two stations starts at the cell before the second.
        after_queues = sections.stations[1:][heads.sum(axis=0) * record.span >= _HOLDS_UP]
        is_bottleneck = np.isin(np.arange(self._cells), sections.cell_at(after_queues) - 1)
        # Where none does, a lane is taken to carry what one does at the busiest station.
        by_lanes = lanes.at(sections.centres) * np.max(most / lanes.at(sections.stations))
        seen = most[nearest]
        roomier = priors.spare * np.clip(
            by_lanes, seen, seen * (priors.guessed_lanes if lanes.guessed else np.inf)
        )
        return np.where(is_bottleneck, priors.tight * seen, roomier)

    def _guess_demand(self, ramps: Sequence[Ramp]) -> None:
        record, sections, flow = self._record, self._sections, self._record.filled[0]
        link_of = sections.link_of[sections.cell_at(sections.stations)]
        by_link = np.column_stack([flow[:, link_of == link].mean(axis=1) for link in range(self._links)])
        entrance, knots = Knots(record, record.span), Knots(record, RAMP_SPAN)
        inflow = np.maximum(entrance.means(by_link[:, :1])[:, 0], 1e-3)
        # Free knots × links: the flow on each, that on the one before, and what the ramps between were counted to bring.
        on_link = np.maximum(knots.means(by_link), 0.02)
        before = np.column_stack([on_link[:, 0], on_link[:, :-1]])
        joining, leaving = (knots.means(table) for table in self._counted(ramps))
        usual_flow, unexplained = before.mean(axis=0), on_link - before - joining + leaving
        net = np.where(unexplained > 0, unexplained / usual_flow, unexplained / before)

        def by_first_cell(table: Floats, links: Iterable[int]) -> dict[int, TimeSeries]:
            return {int(sections.firsts[link]): knots.series(table[:, link]) for link in links}

        counted = np.flatnonzero(joining.any(axis=0)).tolist()
        on_ramps = {sections.queue(link): knots.series(joining[:, link]) for link in counted}
        self.values |= {
            "demand": {sections.queue(0): entrance.series(inflow), **on_ramps},
            "exit_share": by_first_cell(
                np.minimum(leaving / before, 0.8), np.flatnonzero(leaving.any(axis=0))
            ),
            "ramp": by_first_cell(net, range(1, self._links)),
            "usual_flow": usual_flow[sections.link_of],
        }
        stages = [Gaussian(np.log(inflow), self._priors.inflow), Exponential(), Linear(entrance.spread)]
        self.unknowns.append(Unknown("demand", np.zeros(len(inflow)), stages, at=[sections.queue(0)]))
        if self._links > 1:
            self.unknowns.append(self._ramps(knots, net[:, 1:]))

    def _ramps(self, knots: Knots, net: Floats) -> Unknown:
        """The variables are changes in the links' flows, which are far less entangled than those in the ramps'."""
        each_ramp, each_knot = scipy.sparse.eye_array(net.shape[1]), scipy.sparse.eye_array(len(knots.free))
        differences = each_ramp - scipy.sparse.eye_array(net.shape[1], k=-1)
        stages = [
            Gaussian(0, self._priors.ramps),
            Linear(scipy.sparse.kron(differences, each_knot)),
            Affine(net.T.ravel()),
            Linear(scipy.sparse.kron(each_ramp, knots.spread)),
        ]
        return Unknown("ramp", np.zeros(net.size), stages)

    def _counted(self, ramps: Sequence[Ramp]) -> Floats:
        """The counted ramps' flows: joining and leaving × rows × links."""
        record, found = self._record, np.zeros((2, len(self._record.flow), self._links))
        for ramp in ramps:
            if ramp.flow is not None and self._links > 1:
                flows = ramp.flow[:, None]
                field = Field(record.detectors.times, np.zeros(1), flows, flows, np.ones(flows.shape))
                means, _ = means_over(field, record.rows_in_mean)
                net = np.nan_to_num(fill_gaps(means[record.kept, 0]))
                found[:, :, self._sections.ramp_link(ramp.position)] += np.maximum([net, -net], 0)
        return found

    def _guess_outflow(self) -> None:
        """The outflow is limited only while a jam from beyond reaches the last station."""
        record = self._record
        is_jammed, passed = record.congested[:, -1], np.maximum(record.filled[0][:, -1], 0.01)
        limits = np.where(is_jammed, passed, _FREE_OUTFLOW)
        self.values["outflow_limit"] = TimeSeries(record.times[:-1], limits, "step")
        if is_jammed.any():
            stages = [Gaussian(np.log(passed[is_jammed]), self._priors.outflow), Exponential()]
            self.unknowns.append(Unknown("outflow_limit", np.zeros(is_jammed.sum()), stages, at=is_jammed))

    def _guess_incidents(self) -> None:
        """The share of the capacity that is open is unknown only while an incident lasts."""
        record, shares = self._record, dict[int, Floats]()
        for station, rows, passing in self.blockages:
            shares.setdefault(self.incident_cell(station), np.ones(len(record.flow)))[rows] = passing
        if not shares:
            return
        self.values["open"] = {
            cell: TimeSeries(record.times[:-1], own, "step") for cell, own in shares.items()
        }
        guessed, bounded = np.concatenate([own[own < 1] for own in shares.values()]), Logistic(0, 1)
        stages = [Gaussian(bounded.invert(guessed), self._priors.incident), bounded]
        during = {cell: own < 1 for cell, own in shares.items()}
        self.unknowns.append(Unknown("open", np.zeros(len(guessed)), stages, at=during))
