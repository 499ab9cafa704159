"""One stretch of road over one window of time, as a model and an objective."""

import math
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse
import scipy.special

from crnflow.calibration import (
    Affine,
    Exponential,
    Gaussian,
    GaussianField,
    Interpolate,
    Linear,
    Logistic,
    Objective,
    Observation,
    Unknown,
    Wave,
)
from crnflow.errors import SimulationError
from crnflow.model import Floats, Model, TimeSeries, rms
from crnflow.solvers import Average
from crnflow.traffic._detectors import Ramp
from crnflow.traffic._estimation.grid import Grid, refinement
from crnflow.traffic._estimation.speeds import CROWDING_POWER, learn_speed_prior
from crnflow.traffic._field import Field
from crnflow.traffic._gaps import fill_table
from crnflow.traffic._lanes import Lanes
from crnflow.traffic._schemes import MOVE

QUANTITIES = {"density": "O", "flow": "move", "speed": "move / O"}

_ROBUST = 3.0
_DIAGRAM_SD = 0.15
# Each quantity's noise: a share of its roughness in time, but at least a share of its mean.
_NOISE = {"density": (1.5, 0.08), "flow": (0.45, 0.035), "speed": (0.8, 0.025)}
_WHEN_ASSUMED = {"density": 0.3, "flow": 5.0, "speed": 4.0}
_INFLOW_SD, _START_SD, _PROFILE_SD = 0.1, 0.2, 0.1
# The share of the flow that appears or vanishes within 100 m: from moment to moment, and steadily.
_SCATTER_SD, _LEAK_SD = 0.06, 0.02
_RAMP_SD, _RAMP_DURATION = 0.2, 300.0
_STORAGE_SPAN = 15.0  # s over which the first and the last density are averaged
_GUIDE_SLACK = 4.0  # the guide is linear and the model is not, so it trusts the speeds less


class Section:
    """The fit to some detectors. With ``assumed_speeds``, only their densities were measured."""

    def __init__(
        self, detectors: Field, lanes: Lanes, ramps: Sequence[Ramp], cell_length: float, assumed_speeds: bool
    ) -> None:
        self.detectors, self._lanes, self._ramps = detectors, lanes, ramps
        self.grid = Grid.around(detectors, cell_length)
        self.prior = learn_speed_prior(detectors, lanes)
        self.noise = {name: _noise(getattr(detectors, name), *shares) for name, shares in _NOISE.items()}
        if assumed_speeds:
            self.noise = {name: noise * _WHEN_ASSUMED[name] for name, noise in self.noise.items()}
        self._refinement = refinement(detectors.interval)
        self._step = detectors.interval / self._refinement
        self._rows = len(detectors.times) * self._refinement
        self._cells = (self.grid.knots[1:] + self.grid.knots[:-1]) / 2
        cell_of = np.clip(
            np.searchsorted(self.grid.knots, self.grid.centres + self.grid.subcell_length) - 1,
            0,
            len(self._cells) - 1,
        )
        self._edges_of = scipy.sparse.csr_array((np.ones(len(cell_of)), (cell_of, np.arange(len(cell_of)))))

        self._field = GaussianField(
            [*self.prior.waves.values(), Wave(_PROFILE_SD, math.inf, self.prior.gap)], self._rows, self._step,
            self.grid.knots, distances=self.prior.distances(self.grid.knots),
        )  # fmt: skip
        self._road = self._model()
        self.objective = self._objective(self._readings(), detectors)

    def blinded(self, objective: Objective) -> Objective:
        """The objective with priors made from its own readings, and none from hidden ones."""
        readings = objective.observations[:-1]
        tables = {name: each.values for name, each in zip(QUANTITIES, readings, strict=False)}
        return self._objective(readings, Field(self.detectors.times, self.detectors.positions, **tables))

    def _objective(self, readings: Sequence[Observation], seen: Field) -> Objective:
        times = seen.interval * np.arange(len(seen.times) + 1)
        observations, unknowns = [*readings, self._diagram(seen)], self._unknowns(seen)

        def stepping(dt: float) -> Objective:
            objective = Objective(self._road, {}, times, observations, unknowns, dt=dt, backend="numba")
            objective.value(objective.start)
            return objective

        crossing = self.grid.subcell_length / float(self.prior.link.range)
        try:
            return stepping(crossing)
        except SimulationError:
            # Fast traffic runs into a full cell; this step keeps even that within the jam density.
            return stepping(crossing / (2 * CROWDING_POWER))

    def traffic(self, objective: Objective, variables: Floats, positions: Floats, window: float) -> Floats:
        """Density and flow, each times × positions."""
        run = objective.run(variables)
        density = self.grid.density_weights(positions, window) @ run[Average("O")].T
        flow = self.grid.flow_weights(positions, window) @ run[Average("move")].T
        return np.maximum([density.T, flow.T], 0)  # rounding only: the run was checked

    def _model(self) -> Model:
        grid, count = self.grid, len(self.grid.centres)
        graph = nx.path_graph(count + 1, create_using=nx.DiGraph)
        nx.set_node_attributes(graph, grid.subcell_length, "volume")
        times = self._step * (np.arange(self._rows) + 0.5)
        model = Model(graph)
        model.add_species("O")
        jam_density = self._lanes.jam_density(np.append(grid.centres, grid.centres[-1]))
        model.add_parameter("jam_density", jam_density, on="nodes")
        model.add_parameter("crowding", jam_density**-CROWDING_POWER, on="nodes")
        model.add_free_space("F", "jam_density", occupied_by=["O"])
        for name in ("speed", "gain"):
            model.add_parameter(name, TimeSeries(times, np.zeros((self._rows, count))), on="edges")
        model.add_parameter("inflow", TimeSeries(times, np.zeros(self._rows)))
        moving = f"speed * O[i] * (1 - crowding[j] * O[j]^{CROWDING_POWER})"
        model.add_reaction(MOVE, law=moving, name="move")
        model.add_reaction("F[j] -> O[j]", law=f"gain * {moving}", name="join")
        model.add_reaction("F -> O", law=f"inflow * (1 - crowding * O^{CROWDING_POWER}) / volume", where=[0])
        model.clamp(count, O=0.0)
        return model

    def _readings(self) -> list[Observation]:
        """Density, flow and speed at the detectors, and then the flows on measured ramps."""
        at = self._weights(self.detectors.positions)
        observations = [
            Observation(
                quantity,
                getattr(self.detectors, name),
                at,
                average=True,
                noise=self.noise[name],
                robust=_ROBUST,
            )
            for name, quantity in QUANTITIES.items()
        ]
        if measured := [ramp for ramp in self._ramps if ramp.flow is not None]:
            flows = np.column_stack([ramp.flow for ramp in measured])
            edges = self._edges_of[[self._cell_at(ramp.position) for ramp in measured]]
            observations.append(Observation("join", flows, edges, average=True, noise=self.noise["flow"] / 2))
        return observations

    def _diagram(self, detectors: Field) -> Observation:
        """Between the detectors, traffic should not lie far outside the fundamental diagram that they show.

        On its congested branch, flow + wave speed × density is the same in each lane.
        """
        wave = -self.prior.waves["jams"].speed
        passing = (detectors.flow + wave * detectors.density) / self._lanes.at(detectors.positions)
        limit = np.quantile(np.nan_to_num(passing), 0.99)
        scale = scipy.sparse.diags_array(1 / (max(limit, 1e-6) * self._lanes.at(self._cells)))
        weights = self._weights(self._cells)
        at = {"move": scale @ weights["move"], "O": wave * scale @ weights["O"]}
        nothing = np.zeros((len(detectors.times), len(self._cells)))
        return Observation("max(move + O - 1, 0)", nothing, at, average=True, noise=_DIAGRAM_SD)

    def _weights(self, positions: Floats) -> dict[str, Any]:
        grid = self.grid
        return {
            "O": grid.density_weights(positions, grid.window),
            "move": grid.flow_weights(positions, grid.window),
        }

    def _unknowns(self, detectors: Field) -> list[Unknown]:
        density, flow = (
            fill_table(each, detectors.positions) for each in (detectors.density, detectors.flow)
        )
        floor = 0.02 * flow.mean() + 1e-6
        missing = np.repeat(np.isnan(detectors.flow[:, 0]), self._refinement)
        inflow = np.repeat(np.maximum(flow[:, 0], floor), self._refinement)
        nodes = np.append(self.grid.centres, self.grid.centres[-1])
        jam_density = self._lanes.jam_density(nodes)
        start = np.clip(np.interp(nodes, detectors.positions, density[0]) / jam_density, 1e-4, 0.9)
        start_stages = [
            Gaussian(0, _START_SD),
            Interpolate(self._cells, nodes),
            Affine(scipy.special.logit(start)),
            Logistic(0, jam_density),
        ]
        return [
            self._speed(detectors),
            self._gain(detectors, floor),
            Unknown(
                "inflow", np.zeros(self._rows), [Gaussian(0, _INFLOW_SD * (1 + missing)), Exponential(inflow)]
            ),
            Unknown("O", np.zeros(len(self._cells)), start_stages),
        ]

    def _speed(self, detectors: Field) -> Unknown:
        prior, knots = self.prior, self.grid.knots
        seen = ~np.isnan(detectors.speed).all(axis=0)
        theta, positions = prior.theta(detectors)[:, seen], detectors.positions[seen]
        mean = np.interp(prior.distances(knots), prior.distances(positions), theta.mean(axis=0))
        noise = self.noise["speed"] / rms(prior.link.slope(theta))
        guide = self._field.guide(
            theta - theta.mean(axis=0), positions, _GUIDE_SLACK * noise, self._refinement
        )
        stages = [guide, self._field, Affine(mean), prior.link, Interpolate(knots, self.grid.borders[1:])]
        return Unknown("speed", self._field.start, stages)

    def _gain(self, detectors: Field, least_flow: float) -> Unknown:
        """The share of the flow that joins in each cell: ramps, lane changes, and whatever the model misses."""
        seen = ~np.isnan(detectors.flow).all(axis=0)
        is_ramp = np.isin(np.arange(len(self._cells)), [self._cell_at(ramp.position) for ramp in self._ramps])
        # What the detectors' mean flows leave unexplained joins at the ramps between them, or else evenly.
        reach = np.r_[0, np.cumsum(np.where(is_ramp, 1e3, 1.0))]
        places = np.interp(detectors.positions[seen], self.grid.knots, reach)
        pairs = np.array([detectors.flow[:, seen][:, :-1], detectors.flow[:, seen][:, 1:]])
        together = ~np.isnan(pairs).any(axis=0)  # a filled gap would pass for a ramp
        before, after = np.maximum(
            np.sum(pairs, axis=1, where=together), least_flow * (1 + together.sum(axis=0))
        )
        # Vehicles that are still between two detectors at the end did not leave the road.
        stored = _storage_rate(detectors, seen) * together.sum(axis=0)
        after = np.clip(after + stored, after / 2, after * 2)
        mean = np.diff(np.interp(reach, places, np.r_[0, np.cumsum(np.log(after / before))]))
        per_cell = math.sqrt((self.grid.knots[1] - self.grid.knots[0]) / 100)
        waves = [
            Wave(_SCATTER_SD * per_cell),
            Wave(_LEAK_SD * per_cell, math.inf),
            Wave(_RAMP_SD, _RAMP_DURATION),
            Wave(_RAMP_SD / 2),
        ]
        field = GaussianField(
            waves, self._rows, self._step, self._cells, mean, scales=[1, 1, is_ramp, is_ramp]
        )
        spread = self._edges_of.T / self._edges_of.sum(axis=1)
        return Unknown("gain", field.start, [field, Linear(spread), Exponential(), Affine(-1)])

    def _cell_at(self, position: float) -> int:
        return int(np.abs(self._cells - position).argmin())


def _storage_rate(detectors: Field, seen: Any) -> Floats:
    """How fast vehicles gather between neighbouring detectors, from the first interval to the last."""
    density = fill_table(detectors.density, detectors.positions)[:, seen]
    rows = max(1, min(round(_STORAGE_SPAN / detectors.interval), len(density) // 4))
    rise = (density[-rows:].mean(axis=0) - density[:rows].mean(axis=0)) / max(1, len(density) - rows)
    return (rise[1:] + rise[:-1]) / 2 * np.diff(detectors.positions[seen]) / detectors.interval


def _noise(values: Floats, of_roughness: float, of_mean: float) -> float:
    """Second differences in time cancel the traffic's trend and keep the counting noise."""
    bends = np.abs(np.diff(values, 2, axis=0))
    bends = bends[~np.isnan(bends)]
    roughness = np.median(bends) / 0.6745 / math.sqrt(6) if bends.size else 0.0
    return float(max(of_roughness * roughness, of_mean * np.nanmean(values), 1e-6))
