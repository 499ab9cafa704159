"""Steady states within a conservation class, and their stability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from crnflow._arrays import Floats, whole
from crnflow.codegen import compiled_model, runnable
from crnflow.errors import ModelError, SimulationError
from crnflow.model import STEP, TIME, Model, declaration
from crnflow.solvers._equations import equations_of, evaluate_each
from crnflow.solvers._placing import without_axes
from crnflow.solvers._problem import Problem
from crnflow.solvers._run import Run
from crnflow.solvers._solver import Options
from crnflow.solvers.adaptive.resting import jacobian_at
from crnflow.solvers.adaptive.sparsity import linear_of
from crnflow.symbolic import Unrolling, left_null_space, structure

_ITERATIONS = 60
_SETTLED = 1e-10  # of a species' scale, in a Newton step
_SAME = 1e-5
_ALL_EIGENVALUES, _SOME_EIGENVALUES = 2000, 6
_HORIZONS = 10.0 ** np.arange(0, 15, 2)  # in units of the fastest time scale


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A state that does not change. ``state["A"]`` has a value for each node, and takes the keys of a run.

    Attributes
    ----------
    concentrations
        Each species' values, ready to be the ``initial`` of a run.
    eigenvalues
        Of the Jacobian within the conservation class, by falling real part. Beyond 2,000 concentrations,
        only a few of the least damped.
    stable
        Whether every eigenvalue has a real part that is negative by more than rounding.
    """

    concentrations: dict[str, Floats]
    eigenvalues: Any
    stable: bool
    _run: Run

    def __getitem__(self, name: str) -> Floats:
        return self._run[name][0]

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name}={np.array2string(values.squeeze(), threshold=6)}"
            for name, values in self.concentrations.items()
        )
        return f"<SteadyState, {'stable' if self.stable else 'not stable'}: {values}>"


def steady_state(
    model: Model, initial: Mapping[str, Any] | None = None, parameters: Mapping[Any, Any] | None = None
) -> SteadyState:
    """The steady state that a run from ``initial`` settles in; or else one nearby, such as that inside a limit cycle.

    It has the same conserved totals as ``initial``.

    Examples
    --------
    >>> model = Model()
    >>> model.add_species("A", "B")
    >>> model.add_reaction("A <-> B", (3, 1))
    >>> steady_state(model, {"A": 8})
    <SteadyState, stable: A=2., B=6.>
    """
    search = _Search(model, initial, parameters)
    found = search.settle(search.start)
    if found is None:
        raise SimulationError(
            "No steady state was found from this initial state. Does something grow without bound?"
        )
    return search.describe(found)


def steady_states(
    model: Model,
    initial: Mapping[str, Any] | None = None,
    parameters: Mapping[Any, Any] | None = None,
    *,
    starts: int = 100,
    seed: int = 0,
) -> list[SteadyState]:
    """The steady states, unstable ones too, that Newton's method finds from random starts. Some may be missed.

    All have the same conserved totals as ``initial``.
    """
    search, random = _Search(model, initial, parameters), np.random.default_rng(seed)
    guesses = [
        search.start,
        0 * search.start,
        *(search.guess(random) for _ in range(whole(starts, "starts"))),
    ]
    found: list[Floats] = []
    for state in [search.settle(search.start), *map(search.newton, guesses)]:
        if state is not None and not any(search.same(state, other) for other in found):
            found.append(state)
    return [search.describe(state) for state in sorted(found, key=list)]


class _Search:
    """Newton's method on f(x) + Lᵀ m = 0 and L x = L x₀, where the rows of L are the conservation laws and clamps."""

    def __init__(self, model: Model, initial: Any, parameters: Any) -> None:
        self._given, self._given_parameters = model, parameters
        model, initial, parameters = without_axes(model, initial, parameters)
        self._model, self._parameters = model, parameters
        problem = Problem(model, initial, [0.0], parameters, Options("auto"))
        declared, self._layout, self._bounds = problem.declared, problem.layout, problem.bounds
        read = declared.depends_on(*(flow.rate for flow in declared.flows.values() if flow.equation.changes))
        if read & {TIME, STEP} or len(problem.binding.feeds) or declared.events:
            raise ModelError(
                "A steady state needs laws that read neither t nor dt, and no time series, doses or events."
            )
        self._native, self._slots = problem.solver.native, self._layout.state_slots.ravel()
        self._equations = equations_of(
            compiled_model(declared), problem.binding, problem.buffers, self._native
        )
        self._linear = linear_of(compiled_model(declared), self._native)
        self.start = problem.solve().records["states"][0, self._slots]
        self._scales = np.repeat(self._bounds.scales, self._layout.node_count)
        self._floors = np.repeat(
            [-np.inf if name in declared.signed else 0 for name in declared.species], self._layout.node_count
        )
        self._laws = self._conserved(problem)

    def settle(self, start: Floats) -> Floats | None:
        """Follow the run until Newton's method has little left to do."""
        fastest = float(abs(self._jacobian(start)).sum(axis=1).max()) or 1.0
        state, fallback = start, None
        for horizon in _HORIZONS / fastest:
            try:
                options = Options("auto", rtol=1e-6, most_steps=20_000)
                problem = Problem(
                    self._model,
                    self._named(np.maximum(state, self._floors)),
                    [0, horizon],
                    self._parameters,
                    options,
                )
                state = problem.solve().records["states"][-1, self._slots]
            except (ModelError, SimulationError):
                break
            if (found := self.newton(state)) is not None:
                fallback = found
                if self.same(found, state, 1e-3) and (
                    self._stability(found)[1] or self.same(found, start, 1e-12)
                ):
                    return found
        return self.newton(start) if fallback is None else fallback

    def newton(self, state: Floats) -> Floats | None:
        laws = self._laws
        for _ in range(_ITERATIONS):
            residual = np.r_[self._rates(state), laws @ (state - self.start)]
            if not np.isfinite(residual).all():
                return None
            step = self._solve(state, -residual) if residual.any() else 0 * state
            if step is None:
                return None
            # A step that would cross zero stops just short of it, species by species.
            state = np.maximum(state + step, np.where(self._floors == 0, 1e-3 * state, -np.inf))
            if (np.abs(step) <= _SETTLED * (np.abs(state) + 1e-3 * self._scales)).all():
                return None if self._bounds.violation(self._evaluated(state)[0]) else state
        return None

    def guess(self, random: np.random.Generator) -> Floats:
        signs = np.where(self._floors < 0, random.choice([-1, 1], len(self._scales)), 1)
        guess = signs * self._scales * 10 ** random.uniform(-3, 3, len(self._scales))
        most = np.concatenate([self._bounds.most[name] for name in self._layout.species])
        return np.where(np.isfinite(most), most * random.random(len(most)), guess)

    def same(self, first: Floats, second: Floats, tolerance: float = _SAME) -> bool:
        return bool((np.abs(first - second) <= tolerance * (np.abs(first) + 1e-3 * self._scales)).all())

    def describe(self, state: Floats) -> SteadyState:
        named, declared = self._named(state), declaration(self._given)
        if declared.over or declared.supports:
            variants, written = Unrolling(declared).keys, named
            named = {}
            for name in declared.aliased(declared.species):
                columns = np.column_stack([written[str(variant)] for variant in variants(name)])
                named[name] = columns[declared.nodes_of(name)].reshape(-1, *declared.shape_of(name))
        run = Run(Problem(self._given, named, [0.0], self._given_parameters, Options("auto")).solve())
        return SteadyState(named, *self._stability(state), run)

    def _named(self, state: Floats) -> dict[str, Floats]:
        return dict(zip(self._layout.species, state.reshape(-1, self._layout.node_count).copy(), strict=True))

    def _evaluated(self, state: Floats) -> tuple[Floats, Floats]:
        """The state as the kernels hold it, with its clamps, and its rate of change."""
        y, change = np.zeros((2, 1, self._layout.sizes["state"]))
        y[0, self._slots] = state
        runnable(evaluate_each, self._native)(self._equations, np.zeros(1), y, change)
        return y[0], change[0]

    def _rates(self, state: Floats) -> Floats:
        return self._evaluated(state)[1][self._slots]

    def _jacobian(self, state: Floats) -> Any:
        y = self._evaluated(state)[0]
        *places, slopes = jacobian_at(self._linear, 0.0, self._equations.values, y, self._native)
        return scipy.sparse.csc_array(
            (slopes, tuple(map(self._slots.searchsorted, places))), shape=(len(state),) * 2
        )

    def _bordered(self, state: Floats, shift: float = 0.0) -> Any:
        shifted = self._jacobian(state) - shift * scipy.sparse.eye_array(len(state))
        return scipy.sparse.linalg.splu(
            scipy.sparse.block_array([[shifted, self._laws.T], [self._laws, None]], format="csc")
        )

    def _solve(self, state: Floats, right: Floats) -> Floats | None:
        try:
            return self._bordered(state).solve(right)[: len(state)]
        except RuntimeError:
            # Steady states that form a line, as after an epidemic, make the matrix singular.
            try:
                return self._bordered(state, 1e-9 * abs(self._jacobian(state)).max()).solve(right)[
                    : len(state)
                ]
            except RuntimeError:
                return None

    def _stability(self, state: Floats) -> tuple[Any, bool]:
        jacobian, size = self._jacobian(state), len(state)
        if size <= _ALL_EIGENVALUES:
            moves = scipy.linalg.null_space(self._laws.toarray()) if self._laws.shape[0] else np.eye(size)
            values = np.linalg.eigvals(moves.T @ (jacobian @ moves))
        else:
            # Those nearest to a point that lies right of them all (Gershgorin) are about the least damped.
            right = max(0, (abs(jacobian).sum(axis=0) + 2 * np.minimum(jacobian.diagonal(), 0)).max())
            shift = right + 1e-8 * abs(jacobian).max()
            factors, padding = self._bordered(state, shift), np.zeros(self._laws.shape[0])
            inverse = scipy.sparse.linalg.LinearOperator(
                (size, size), lambda x: factors.solve(np.r_[x, padding])[:size]
            )
            start = np.random.default_rng(0).random(size)
            values = (
                shift
                + 1 / scipy.sparse.linalg.eigs(inverse, _SOME_EIGENVALUES, v0=start, ncv=60, tol=1e-9)[0]
            )
        values = values[np.argsort(-values.real, kind="stable")]
        return values, bool((values.real < -1e-14 * abs(jacobian).max()).all())

    def _conserved(self, problem: Problem) -> Any:
        """Orthogonal to every change: the laws of the stored species, in concentrations, and each clamp."""
        declared, size = problem.declared, len(self.start)
        run = Run(problem.solve())
        sizes = [run[declared.sizes[name]][0] if name in declared.sizes else 1.0 for name in declared.species]
        volumes = np.concatenate([declared.compartments.volumes * size for size in sizes])
        free = np.flatnonzero(~declared.reservoirs[: len(declared.species)].ravel())
        laws = left_null_space(structure(self._model).stoichiometry[: len(free)])
        identity = scipy.sparse.eye_array(size, format="csr")
        rows = scipy.sparse.vstack(
            [
                laws @ identity[free].multiply(volumes),
                identity[self._slots.searchsorted(self._layout.held[:, 0])],
            ],
            format="csr",
        )
        return (
            scipy.sparse.csr_array(rows.multiply(1 / scipy.sparse.linalg.norm(rows, axis=1)[:, None]))
            if rows.shape[0]
            else rows
        )
