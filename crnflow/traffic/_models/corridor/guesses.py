"""The unknowns of a corridor: where each starts, and how far it may stray."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from crnflow._arrays import Floats
from crnflow.calibration import Affine, Exponential, Gaussian, Linear, Logistic, Unknown
from crnflow.model import TimeSeries
from crnflow.traffic._data.detectors import Ramp
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_gaps
from crnflow.traffic._data.lanes import Lanes
from crnflow.traffic._data.series import quantiles
from crnflow.traffic._models.corridor.incidents import find_incidents
from crnflow.traffic._models.corridor.layout import Sections
from crnflow.traffic._models.corridor.record import WARM_UP, Record, means_over

RAMP_SPAN = 900.0  # s between a ramp's knots
_FASTEST_WAVE = 0.4  # of the top speed, which keeps a cell from overflowing
_ROUNDING = 0.01  # of the corners; two equal limits give 5% less than either
_NO_LIMIT = 50.0  # veh/s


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
    """At about even times in each day, and at zero in the night before a later one."""

    def __init__(self, record: Record, span: float) -> None:
        self._record, times, owners = record, list[float](), list[int]()
        own: list[float] = []
        for day in record.days:
            start, end = record.times[[day.start, day.stop]]
            within = np.linspace(start, end, 1 + max(1, int((end - start) / span + 1e-9))).tolist()
            before = [start - WARM_UP - record.span, start - WARM_UP] if start else []
            after = [end + record.span] if day.stop < len(record.flow) else []
            first = len(own)
            times += [*before, *within, *after]
            owners += [*[-1, first][: len(before)], *range(first, first + len(within)), *[-1] * len(after)]
            own += within
        self.times, self.own = np.array(times), np.array(own)
        live = np.flatnonzero(np.array(owners) >= 0)
        #: All knots × those that are free.
        self.spread = scipy.sparse.csr_array(
            (np.ones(len(live)), (live, np.array(owners)[live])), shape=(len(times), len(own))
        )

    def means(self, table: Floats) -> Floats:
        """Of a table by row, around each free knot."""
        width = np.diff(self.own[:2]) if len(self.own) > 1 else self._record.span
        middles, seen = self._record.times[:-1] + self._record.span / 2, np.zeros(len(table), dtype=bool)
        seen[np.r_[*self._record.days]] = True
        weights = (
            np.maximum(0, 1 - np.abs(self.own[:, None] - middles) / max(width, self._record.span)) * seen
        )
        return weights @ table / weights.sum(axis=1, keepdims=True)


class Guess:
    """``values`` are a corridor's on the fit's clock, and ``unknowns`` those that are fitted."""

    def __init__(
        self, record: Record, sections: Sections, lanes: Lanes, ramps: Sequence[Ramp], priors: Priors
    ) -> None:
        self._record, self._sections, self._priors = record, sections, priors
        self._cells, self._links = len(sections.link_of), len(sections.counts)
        self._count = self._cells + self._links + 2  # with the queues, the end and its turn
        self.values: dict[str, Any] = {"rounding": _ROUNDING, "profile": 1.0}
        self.unknowns: list[Unknown] = []
        self.incidents = find_incidents(record)
        self._guess_road(lanes)
        self._guess_demand(ramps)
        self._guess_outflow()
        self._guess_incidents()

    def _at_cells(self, by_station: Floats) -> Floats:
        return np.interp(self._sections.centres, self._sections.stations, by_station)

    def _add(
        self, name: str, start: Floats, sd: float, top: float | None = None, elsewhere: float = 0.0
    ) -> None:
        """A value for each cell, below ``top`` or else on a log scale."""
        link = Exponential() if top is None else Logistic(0, top)
        mean = np.log(start) if top is None else Logistic(0, top).invert(np.minimum(start, 0.97 * top))
        rest = np.r_[np.zeros(self._cells), np.full(self._count - self._cells, elsewhere)]
        stages = [
            Gaussian(mean, sd),
            link,
            Linear(scipy.sparse.eye_array(self._count, self._cells)),
            Affine(rest, 1.0),
        ]
        self.values[name] = link.apply(mean)
        self.unknowns.append(Unknown(name, np.zeros(self._cells), stages))

    def _guess_road(self, lanes: Lanes) -> None:
        record, priors, sections = self._record, self._priors, self._sections
        (flow, speed), congested = record.filled, record.congested
        nearest = np.abs(sections.centres[:, None] - sections.stations).argmin(axis=1)
        heads = congested[:, :-1] & ~congested[:, 1:]
        for station, rows, _ in self.incidents:
            heads[rows, station] = False
        holds_up = np.r_[heads.sum(axis=0) * record.span >= 600, False]
        most = np.maximum(quantiles(flow, 0.97), 0.05)
        # A queue that ends between two stations starts at the cell before the second.
        tight = np.isin(np.arange(self._cells), sections.cell_at(sections.stations[1:][holds_up[:-1]]) - 1)
        # Where none does, a lane is taken to carry what one does at the busiest station.
        by_lanes = lanes.at(sections.centres) * np.max(most / lanes.at(sections.stations))
        roomier = priors.spare * np.clip(
            by_lanes, most[nearest], most[nearest] * (priors.guessed_lanes if lanes.guessed else np.inf)
        )
        capacity = np.where(tight, priors.tight * most[nearest], roomier)
        free = self._at_cells(record.free_speeds)
        roomy = most / record.free_speeds + 1.15 * most / priors.usual_wave
        in_jams = quantiles(
            np.where(congested, flow / np.maximum(speed, 0.5) + flow / priors.usual_wave, np.nan), 0.5
        )
        jam = np.fmax(in_jams, 0.9 * roomy)
        jam = np.where(np.isnan(in_jams), 1.1 * roomy, jam)[nearest]
        self._add("max_speed", 1.03 * free, priors.speed, sections.top_speed)
        self._add("capacity", capacity, priors.capacity)
        self._add("jam_density", jam, priors.jam_density, elsewhere=1e9)
        self._add(
            "wave_speed",
            np.full(self._cells, priors.usual_wave),
            priors.wave,
            _FASTEST_WAVE * sections.top_speed,
        )
        self._add("capacity_drop", np.full(self._cells, priors.usual_drop), priors.drop, 0.25)
        self._add("slowing", np.full(self._cells, 0.06), priors.slowing, 0.3)
        self.initial = np.minimum(self._at_cells(flow[0] / np.maximum(speed[0], 0.5)), 0.6 * jam) + 1e-6

    def _guess_demand(self, ramps: Sequence[Ramp]) -> None:
        """The variables are changes in the links' flows, which are far less entangled than those in the ramps'."""
        record, sections, priors, cells = self._record, self._sections, self._priors, self._cells
        flow = record.filled[0]
        links = sections.link_of[sections.cell_at(sections.stations)]
        by_link = np.column_stack([flow[:, links == link].mean(axis=1) for link in range(self._links)])
        ends, knots = Knots(record, record.span), Knots(record, RAMP_SPAN)
        inflow, usual = (
            np.maximum(ends.means(by_link[:, :1])[:, 0], 1e-3),
            np.maximum(knots.means(by_link), 0.02),
        )
        on, off = (knots.means(each) for each in self._counted(ramps))
        before = np.column_stack([usual[:, 0], usual[:, :-1]])
        scale, rest = before.mean(axis=0), usual - before - on + off
        net = np.where(rest > 0, rest / scale, rest / before)

        def series(table: Floats, links: Any, first: Any) -> dict[int, TimeSeries]:
            return {
                int(first[link]): TimeSeries(knots.times, knots.spread @ table[:, link]) for link in links
            }

        counted = series(on, np.flatnonzero(on.any(axis=0)), cells + np.arange(self._links))
        self.values |= {
            "demand": {cells: TimeSeries(ends.times, ends.spread @ inflow), **counted},
            "exit_share": series(
                np.minimum(off / before, 0.8), np.flatnonzero(off.any(axis=0)), sections.firsts
            ),
            "ramp": series(net, range(1, self._links), sections.firsts),
            "usual_flow": scale[sections.link_of],
        }
        fixed = np.concatenate([np.zeros(len(ends.times)), *(each.values for each in counted.values())])
        placed = scipy.sparse.eye_array(len(fixed), len(ends.times)) @ ends.spread
        stages = [Gaussian(np.log(inflow), priors.inflow), Exponential(), Linear(placed), Affine(fixed, 1.0)]
        self.unknowns.append(Unknown("demand", np.zeros(len(inflow)), stages))
        if count := self._links - 1:
            steps = scipy.sparse.eye_array(count) - scipy.sparse.eye_array(count, k=-1)
            stages = [
                Gaussian(0, priors.ramps), Linear(scipy.sparse.kron(steps, scipy.sparse.eye_array(len(knots.own)))),
                Affine(net[:, 1:].T.ravel(), 1.0), Linear(scipy.sparse.kron(scipy.sparse.eye_array(count), knots.spread)),
            ]  # fmt: skip
            self.unknowns.append(Unknown("ramp", np.zeros(count * len(knots.own)), stages))

    def _counted(self, ramps: Sequence[Ramp]) -> Floats:
        """Joining and leaving × rows × links."""
        record, found = self._record, np.zeros((2, len(self._record.flow), self._links))
        for ramp in (each for each in ramps if each.flow is not None and self._links > 1):
            flows = ramp.flow[:, None]
            means = means_over(
                Field(record.detectors.times, np.zeros(1), flows, flows, np.ones(flows.shape)),
                record.rows_in_mean,
            )[0]
            own = np.nan_to_num(fill_gaps(means[record.kept, 0]))
            found[:, :, self._sections.ramp_link(ramp.position)] += np.maximum([own, -own], 0)
        return found

    def _guess_outflow(self) -> None:
        """It is limited only while a jam from beyond reaches the last station."""
        record = self._record
        jammed = np.flatnonzero(record.congested[:, -1])
        unlimited = np.full(len(record.flow), _NO_LIMIT)
        unlimited[jammed] = 0
        passed = np.maximum(record.filled[0][jammed, -1], 0.01)
        placed = scipy.sparse.eye_array(len(unlimited), format="csc")[:, jammed]
        self.values["outflow_limit"] = TimeSeries(record.times[:-1], unlimited + placed @ passed, "step")
        if len(jammed):
            stages = [
                Gaussian(np.log(passed), self._priors.outflow),
                Exponential(),
                Linear(placed),
                Affine(unlimited, 1.0),
            ]
            self.unknowns.append(Unknown("outflow_limit", np.zeros(len(jammed)), stages))

    def _guess_incidents(self) -> None:
        record, shares = self._record, dict[int, Floats]()
        for station, rows, share in self.incidents:
            shares.setdefault(self.incident_cell(station), np.ones(len(record.flow)))[rows] = share
        if shares:
            self.values["open"] = {
                cell: TimeSeries(record.times[:-1], each, "step") for cell, each in shares.items()
            }
            every, link = np.concatenate([*shares.values()]), Logistic(0, 1)
            placed = scipy.sparse.eye_array(len(every), format="csc")[:, every < 1]
            stages = [
                Gaussian(link.invert(every[every < 1]), self._priors.incident),
                link,
                Linear(placed),
                Affine(1.0 * (every == 1), 1.0),
            ]
            self.unknowns.append(Unknown("open", np.zeros(placed.shape[1]), stages))

    def incident_cell(self, station: int) -> int:
        here, there = self._sections.cell_at(self._sections.stations[station : station + 2])
        return int(max(here, there - 1))
