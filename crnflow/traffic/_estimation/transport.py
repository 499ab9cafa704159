"""Variational data assimilation (4D-Var) on one stretch: a reaction carries the vehicles, and is fitted to the stations.

    ∂ρ/∂t + ∂q/∂x = g q,    q = v ρ (1 - (ρ / jam density)⁸).

The speed v and the share g that joins are Gaussian fields in time and place, centred on the kriged background. With
the inflow and the first state they minimise the robust misfit to the readings plus their priors, by the adjoint.
"""

import math
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse
import scipy.special

from crnflow import Average, Model, TimeSeries
from crnflow._arrays import Floats, rms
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
from crnflow.traffic._data.field import Field
from crnflow.traffic._data.gaps import fill_table
from crnflow.traffic._data.series import roughness
from crnflow.traffic._estimation.context import RoadContext
from crnflow.traffic._estimation.grid import Grid
from crnflow.traffic._estimation.settings import EstimationSettings
from crnflow.traffic._estimation.speeds import CROWDING_POWER, SpeedPrior

QUANTITIES = {"density": "O", "flow": "move", "speed": "move / O"}

_ROBUST = 3.0  # standard deviations beyond which a residual counts linearly
_GUIDE_SLACK = 4.0  # the guide is linear and the model is not, so it trusts the speeds less


class TransportModel:
    """The model of a stretch, and its objective for any readings and background."""

    def __init__(
        self,
        stations: Field,
        grid: Grid,
        context: RoadContext,
        prior: SpeedPrior,
        settings: EstimationSettings,
        assumed_speeds: bool,
    ) -> None:
        self._grid, self._context, self._prior, self._settings = grid, context, prior, settings
        self.noise = {
            name: _noise(getattr(stations, name), *shares)
            * (settings.assumed_noise[name] if assumed_speeds else 1)
            for name, shares in settings.noise.items()
        }
        self._intervals, self._interval = len(stations.times), stations.interval
        self._parts = prior.refinement
        self._rows, self._step = self._intervals * self._parts, self._interval / self._parts
        self._cells = (grid.knots[1:] + grid.knots[:-1]) / 2
        cell_of = np.clip(
            np.searchsorted(grid.knots, grid.centres + grid.subcell_length) - 1, 0, len(self._cells) - 1
        )
        self._edges_of = scipy.sparse.csr_array((np.ones(len(cell_of)), (cell_of, np.arange(len(cell_of)))))
        self._nodes = np.append(grid.centres, grid.centres[-1])
        self._field = GaussianField(
            [*prior.waves.values(), Wave(settings.boundary_sd, math.inf, prior.gap)],
            self._rows,
            self._step,
            grid.knots,
            distances=prior.distances(grid.knots),
        )
        self._road = self._model()

    def objective(self, seen: Field, background: Field) -> Objective:
        """``seen`` are the readings without their lasting bias, and the background is at the grid's knots."""
        times = self._interval * np.arange(self._intervals + 1)
        observations = [*self._readings(seen), self._diagram(seen)]
        unknowns = [self._speed(seen, background), self._gain(seen, background), *self._boundaries(seen)]

        def stepping(dt: float) -> Objective:
            objective = Objective(self._road, {}, times, observations, unknowns, dt=dt)
            objective.value(objective.start)
            return objective

        crossing = self._grid.subcell_length / float(self._prior.link.range)
        try:
            return stepping(crossing)
        except SimulationError:
            # Fast traffic runs into a full cell; this step keeps even that within the jam density.
            return stepping(crossing / (2 * CROWDING_POWER))

    def traffic(self, objective: Objective, variables: Floats, positions: Floats) -> Floats:
        """Density, flow and the fitted rate, each times × positions."""
        run, grid = objective.run(variables), self._grid
        density = grid.density_weights(positions, grid.window) @ run[Average("O")].T
        flow = grid.flow_weights(positions, grid.window) @ run[Average("move")].T
        rate = Interpolate(grid.borders[1:], positions).apply(objective.inputs(variables)["speed"])
        rate = rate.reshape(self._intervals, self._parts, -1).mean(axis=1)
        return np.maximum([density.T, flow.T, rate], 0)  # rounding only: the run was checked

    def _model(self) -> Model:
        grid, count = self._grid, len(self._grid.centres)
        graph = nx.path_graph(count + 1, create_using=nx.DiGraph)
        nx.set_node_attributes(graph, grid.subcell_length, "volume")
        times = self._step * (np.arange(self._rows) + 0.5)
        model = Model(graph)
        model.add_species("O")
        jam_density = self._context.lanes.jam_density(self._nodes)
        model.add_parameter("jam_density", jam_density, on="nodes")
        model.add_parameter("crowding", jam_density**-CROWDING_POWER, on="nodes")
        model.add_free_space("F", "jam_density", occupied_by=["O"])
        for name in ("speed", "gain"):
            model.add_parameter(name, TimeSeries(times, np.zeros((self._rows, count))), on="edges")
        model.add_parameter("inflow", TimeSeries(times, np.zeros(self._rows)))
        moving = f"speed * O[i] * (1 - crowding[j] * O[j]^{CROWDING_POWER})"
        model.add_reaction("O[i] + F[j] -> F[i] + O[j]", law=moving, name="move")
        model.add_reaction("F[j] -> O[j]", law=f"gain * {moving}", name="join")
        model.add_reaction("F -> O", law=f"inflow * (1 - crowding * O^{CROWDING_POWER}) / volume", where=[0])
        model.clamp(count, O=0.0)
        return model

    def _readings(self, seen: Field) -> list[Observation]:
        """Density, flow and speed at the stations, and then the flows on measured ramps."""
        at = self._weights(seen.positions)
        observations = [
            Observation(
                quantity, getattr(seen, name), at, average=True, noise=self.noise[name], robust=_ROBUST
            )
            for name, quantity in QUANTITIES.items()
        ]
        measured: dict[int, Any] = {}
        for ramp in self._context.ramps:
            cell = self._cell_at(ramp.position)
            measured[cell] = measured.get(cell, 0) + (
                np.full(self._intervals, np.nan) if ramp.flow is None else ramp.flow
            )
        if measured:
            flows, edges = np.column_stack(list(measured.values())), self._edges_of[list(measured)]
            observations.append(
                Observation("join", flows, edges, average=True, noise=self.noise["flow"] / 2, robust=_ROBUST)
            )
        return observations

    def _diagram(self, seen: Field) -> Observation:
        """Between the stations, traffic should not lie far outside the fundamental diagram that they show.

        On its congested branch, flow + wave speed × density is the same in each lane.
        """
        wave, lanes = self._prior.wave_speed, self._context.lanes
        passing = (seen.flow + wave * seen.density) / lanes.at(seen.positions)
        limit = np.quantile(np.nan_to_num(passing), 0.99)
        scale = scipy.sparse.diags_array(1 / (max(limit, 1e-6) * lanes.at(self._cells)))
        weights = self._weights(self._cells)
        at = {"move": scale @ weights["move"], "O": wave * scale @ weights["O"]}
        nothing = np.zeros((self._intervals, len(self._cells)))
        return Observation("max(move + O - 1, 0)", nothing, at, average=True, noise=self._settings.diagram_sd)

    def _weights(self, positions: Floats) -> dict[str, Any]:
        grid = self._grid
        return {
            "O": grid.density_weights(positions, grid.window),
            "move": grid.flow_weights(positions, grid.window),
        }

    def _boundaries(self, seen: Field) -> list[Unknown]:
        """The inflow and the first state."""
        density, flow = (
            np.nan_to_num(fill_table(table, seen.positions)) for table in (seen.density, seen.flow)
        )
        sd, jam_density = self._settings.boundary_sd, self._context.lanes.jam_density(self._nodes)
        missing, entering = np.repeat([np.isnan(seen.flow[:, 0]), _floored(flow)[:, 0]], self._parts, axis=1)
        inflow = [Gaussian(0, sd * (1 + missing)), Exponential(entering)]
        start = np.clip(np.interp(self._nodes, seen.positions, density[0]) / jam_density, 1e-4, 0.9)
        stages = [
            Gaussian(0, 2 * sd),
            Interpolate(self._cells, self._nodes),
            Affine(scipy.special.logit(start)),
            Logistic(0, jam_density),
        ]
        return [
            Unknown("inflow", np.zeros(self._rows), inflow),
            Unknown("O", np.zeros(len(self._cells)), stages),
        ]

    def _speed(self, seen: Field, background: Field) -> Unknown:
        prior, knots = self._prior, self._grid.knots
        timed = ~np.isnan(seen.speed).all(axis=0)
        mean, positions = prior.theta(background), seen.positions[timed]
        theta = prior.theta(seen)[:, timed]
        departures = theta - Interpolate(knots, positions).apply(mean)
        coarse, fine = ((np.arange(count) + 0.5) / count for count in (self._intervals, self._rows))
        mean = Interpolate(coarse, fine, axis=0).apply(mean)
        noise = self.noise["speed"] / rms(prior.link.slope(theta))
        guide = self._field.guide(departures, positions, _GUIDE_SLACK * noise, self._parts)
        stages = [guide, self._field, Affine(mean), prior.link, Interpolate(knots, self._grid.borders[1:])]
        return Unknown("speed", self._field.start, stages)

    def _gain(self, seen: Field, background: Field) -> Unknown:
        """The share of the flow that joins in each cell: ramps, lane changes, and whatever the model misses."""
        is_ramp = np.isin(
            np.arange(len(self._cells)), [self._cell_at(ramp.position) for ramp in self._context.ramps]
        )
        flow, length = _floored(background.flow).mean(axis=0), self._grid.knots[1] - self._grid.knots[0]
        # Vehicles that are still on the road at the end did not leave it.
        rows = max(1, min(round(self._settings.short_span / 4 / self._interval), self._intervals // 4))
        density = np.nan_to_num(fill_table(seen.density, seen.positions))
        rise = np.interp(
            self._cells, seen.positions, density[-rows:].mean(axis=0) - density[:rows].mean(axis=0)
        )
        stored = rise * length / (max(1, self._intervals - rows) * self._interval)
        mean = np.log(np.clip(flow[1:] + stored, flow[1:] / 2, flow[1:] * 2) / flow[:-1])
        scatter, ramp = self._settings.scatter, self._settings.ramp
        scales = [math.sqrt(length / 100)] * len(scatter) + [is_ramp] * len(ramp)
        field = GaussianField([*scatter, *ramp], self._rows, self._step, self._cells, mean, scales=scales)
        spread = self._edges_of.T / self._edges_of.sum(axis=1)
        return Unknown("gain", field.start, [field, Linear(spread), Exponential(), Affine(-1)])

    def _cell_at(self, position: float) -> int:
        return int(np.abs(self._cells - position).argmin())


def _floored(flow: Floats) -> Floats:
    """A trickle in place of an empty road, whose logarithm has no value."""
    return np.maximum(flow, 0.02 * flow.mean() + 1e-6)


def _noise(values: Floats, of_roughness: float, of_mean: float) -> float:
    rough = np.nan_to_num(rms(roughness(values)))
    return float(max(of_roughness * rough, of_mean * np.nanmean(values), 1e-6))
