"""A fitted freeway, and the changes that can be tried on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, positive, whole
from crnflow.errors import ModelError
from crnflow.model import TimeSeries, html_table
from crnflow.solvers import Average, Run
from crnflow.traffic._data.detectors import Detectors
from crnflow.traffic._data.field import Field
from crnflow.traffic._models.corridor import reactions, scenarios
from crnflow.traffic._models.corridor.incidents import Incident
from crnflow.traffic._models.corridor.layout import Sections
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import Routing
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import Lights
from crnflow.traffic._models.layout.spacing import Spacing
from crnflow.traffic._models.layout.turns import Turns
from crnflow.traffic._models.network.controls import NO_LIMIT
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.reactions import VehicleClass

if TYPE_CHECKING:
    import pandas as pd

Span = tuple[float, float]

#: What a parameter is at the compartments for which none is given.
_ELSEWHERE = {"jam_density": 1e9, "open": 1.0, "room": 1.0, "speed_limit": NO_LIMIT, "metering": NO_LIMIT}
SCALARS = ("rounding", "profile", "outflow_limit")
_EMPTY = 1e-7  # veh/m


@dataclass(frozen=True, eq=False)
class Findings:
    """All that makes a corridor. An array of ``values`` goes by cell, and a dict by compartment."""

    sections: Sections
    values: Mapping[str, Any]
    initial: Floats
    lanes: Floats  # at each cell
    detectors: Detectors
    incidents: tuple[Incident, ...] = ()
    shown: Floats = field(default_factory=lambda: np.zeros(0))  # s for which each cell held up a queue
    warnings: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()


class Corridor(Network):
    """The network that ``fit_corridor`` makes: a chain of links with a ramp wherever two meet.

    Its time 0 is the record's start, and positions are the detectors' metres. Each change gives a new corridor, and
    takes a stretch ``between`` two positions and a time ``during`` two moments, by default the whole record.

    Attributes
    ----------
    detectors
        The readings that it was fitted to, without the faulty ones.
    times
        The bounds of their intervals, for ``simulate``.
    incidents, warnings, changes
        The incidents that were found, what the fit warned of, and each change in words.
    """

    def __init__(self, findings: Findings) -> None:
        sections, values = findings.sections, findings.values
        links = Links(graph := sections.graph(), triangular=True)
        joints = range(1, len(links))
        turns = Turns(links, Routing(), Lights(links, {}), (), joints)
        cells = Cells(
            links, turns, Spacing(sections.step, sections.step, links.length), list(range(len(links))), joints
        )
        cells.is_joined = True
        super().__init__(links, cells, {"": VehicleClass(1.0)}, sections.step)
        for name, value in values.items():
            if name in SCALARS:
                self.add_parameter(name, value)
                continue
            elsewhere = _ELSEWHERE.get(name, 0.0)
            spread = (
                value
                if isinstance(value, Mapping)
                else np.pad(value, (0, cells.count - len(value)), constant_values=elsewhere)
            )
            self.add_parameter(name, spread, "nodes", default=elsewhere)
        reactions.declare_reactions(
            self, cells, sections.step, np.pad(findings.initial, (0, cells.count - cells.road_count))
        )

        links.speed, links.capacity, links.jam_density, links.lanes = (
            reduce.reduceat(each, sections.firsts)
            for reduce, each in (
                (np.maximum, values["max_speed"]),
                (np.minimum, values["capacity"]),
                (np.minimum, values["jam_density"]),
                (np.minimum, findings.lanes),
            )
        )
        links.critical_density = (
            links.capacity / links.speed / (1 - np.maximum.reduceat(values["slowing"], sections.firsts))
        )
        for name, each in (
            ("max_speed", links.speed),
            ("capacity", links.capacity),
            ("jam_density", links.jam_density),
            ("lanes", links.lanes),
        ):
            for link, value in zip(links.labels, each.tolist(), strict=True):
                graph.edges[link][name] = value
        self._findings, self.detectors, self.incidents = findings, findings.detectors, findings.incidents
        self.warnings, self.changes, self._as_built = findings.warnings, findings.changes, self._declared
        self.times = self.detectors.interval * np.arange(len(self.detectors.times) + 1)

    def totals(self, run: Run) -> "pd.DataFrame":
        """As for any network, with those who left by a ramp among the arrived."""
        table = super().totals(run)
        return table.assign(arrived=table.arrived + run.amount("exited").sum(axis=1))

    def readings(self, run: Run | None = None) -> Field:
        """What the stations would read in a run, by default the model's own. Its times are the record's."""
        stations = self.detectors.positions
        return self._field(run, self._findings.sections.cell_at(stations), stations)

    def field(self, run: Run | None = None) -> Field:
        """The same in every cell."""
        sections = self._findings.sections
        return self._field(run, np.arange(len(sections.link_of) - 1), sections.centres[:-1])

    def acceptance(self) -> dict[str, float]:
        """The speed error in km/h, the share of hourly counts with GEH under 5, and that of travel times within 15%."""
        return scenarios.acceptance(self.detectors, self.readings())

    def road_table(self) -> "pd.DataFrame":
        """A row for each cell. Where ``capacity_shown`` is false no queue started, so the data give only a lower bound."""
        import pandas as pd

        findings, values = self._findings, self._findings.values
        columns = {
            "position_m": findings.sections.centres, "lanes": findings.lanes, "free_speed_km_h": 3.6 * values["max_speed"],
            "capacity_veh_h": 3600 * values["capacity"], "capacity_shown": findings.shown >= scenarios.SHOWN_AFTER,
            "capacity_drop": values["capacity_drop"], "wave_speed_km_h": 3.6 * values["wave_speed"],
            "jam_density_veh_km": 1000 * values["jam_density"],
        }  # fmt: skip
        return pd.DataFrame(columns).iloc[:-1]

    def measures(self, run: Run | None = None) -> dict[str, float]:
        """The delay and the waiting on ramps in vehicle hours, and the mean and the longest minutes from end to end.

        Delay is the time lost against the free speed, and includes the waiting.
        """
        return scenarios.measures(self, self.simulate(self.times) if run is None else run)

    def close_lanes(self, between: Span, during: Span | None = None, lanes: int = 1) -> "Corridor":
        """With fewer lanes. Those that stay open carry no more than the road's busiest lane did."""
        return Corridor(scenarios.with_lanes(self._changeable(), between, during, -whole(lanes, "lanes")))

    def add_lanes(self, between: Span, during: Span | None = None, lanes: int = 1) -> "Corridor":
        """With more lanes."""
        return Corridor(scenarios.with_lanes(self._changeable(), between, during, whole(lanes, "lanes")))

    def without_incidents(self) -> "Corridor":
        """As on a day with the same demand and none of the incidents that were found."""
        if self.changes:
            raise ModelError("Take out the incidents first, and make the other changes afterwards.")
        values = {name: each for name, each in self._findings.values.items() if name != "open"}
        return Corridor(replace(self._changeable(), values=values, incidents=(), changes=("No incidents",)))

    def scale_demand(self, factor: float) -> "Corridor":
        """With all inflows multiplied."""
        values = {
            **self._findings.values,
            "profile": self._findings.values["profile"] * positive(factor, "The factor"),
        }
        return Corridor(
            replace(
                self._changeable(), values=values, changes=(*self.changes, f"The demand times {factor:g}")
            )
        )

    def limit_speed(
        self, speed: float, between: Span | None = None, during: Span | None = None
    ) -> "Corridor":
        """With a speed limit in m/s."""
        return Corridor(scenarios.with_speed_limit(self._changeable(), speed, between, during))

    def meter(self, position: float, rate: float | TimeSeries, during: Span | None = None) -> "Corridor":
        """With at most ``rate`` veh/s joining from the on-ramp nearest to a position."""
        return Corridor(scenarios.with_meter(self._changeable(), self._on_ramp(position), rate, during))

    def optimize_metering(
        self, positions: list[float] | None = None, least: float = 240 / 3600, iterations: int = 60
    ) -> "Corridor":
        """With a rate for each quarter of an hour at these on-ramps, by default all, for the least time spent."""
        from crnflow.traffic._models.corridor.metering import optimised_meters

        self._changeable()
        links = [*map(self._on_ramp, positions)] if positions else scenarios.on_ramps(self).tolist()
        return optimised_meters(
            self, list(dict.fromkeys(links)), positive(least, "The least rate"), iterations
        )

    def __repr__(self) -> str:
        places = map(self.detectors.chainage.text, self.detectors.positions[[0, -1]])
        headline = (
            "Corridor from {} to {}".format(*places)
            + f": {len(self.links)} links, {self.times[-1] / 3600:.3g} h"
        )
        return "\n  ".join([headline, *self.changes])

    def _repr_html_(self) -> str:
        headline, *changes = repr(self).split("\n  ")
        return html_table([headline], ([each] for each in changes or ["As fitted"]))

    @property
    def _is_edited(self) -> bool:
        return self._declared is not self._as_built

    def _changeable(self) -> Findings:
        if self._is_edited:
            raise ModelError(
                "A change would lose what you declared on this corridor. Change it first, and then declare."
            )
        return self._findings

    def _on_ramp(self, position: float) -> int:
        ramps, borders = scenarios.on_ramps(self), self._findings.sections.borders
        if not (len(ramps) and borders[0] <= position <= borders[-1]):
            place, *known = map(self.detectors.chainage.text, [position, *borders[ramps].round(-1)])
            raise ModelError(
                f"There is no on-ramp near {place}. Traffic joins at {', '.join(known) or 'no place'}."
            )
        return int(ramps[np.abs(borders[ramps] - position).argmin()])

    def _field(self, run: Run | None, cells: Any, positions: Floats) -> Field:
        run = self.simulate(self.times) if run is None else run
        density, flow = (np.maximum(run[Average(name)][:, cells], 0) for name in ("O", "move"))
        speed = np.where(
            density > _EMPTY, flow / np.maximum(density, _EMPTY), self._findings.values["max_speed"][cells]
        )
        return Field(run.times[:-1] + self.detectors.times[0], positions, density, flow, speed)
