"""The result of a simulation."""

import html
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow.errors import ModelError
from crnflow.model import VOLUME, Declaration, Floats, html_table, model_of
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._outputs import Average, Key
from crnflow.solvers._problem import Derivative, Problem, Solution
from crnflow.solvers._solver import STOCHASTIC, Options

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

_MOST_SHOWN = 20


@dataclass(frozen=True)
class RunContents:
    """All that makes a run. An output that is not among ``outputs`` is solved for when it is asked for."""

    declared: Declaration
    inputs: Inputs
    options: Options
    direction: dict[Hashable, Floats] | None  # of a derivative
    outputs: dict[Key, Floats]


class Run:
    """Concentrations and fluxes at the requested times.

    ``run["A"]`` is a species or free space, times × nodes in the graph's node order.
    ``run["name"]`` is a reaction's rate, times × ``sites``. ``run[Average(...)]`` is the mean of
    either over each interval. An expression or a parameter can be read too. With ``runs``, each array
    has a first axis for them.

    Attributes
    ----------
    times
        The requested times.
    method
        The method that was used.
    dt
        The longest step of a fixed-step method.
    runs, seed
        Those of a stochastic run. The seed repeats it, even if none was given.
    backend
        ``"numpy"`` or ``"numba"``.
    """

    def __init__(self, solution: Solution | Derivative) -> None:
        self._solution = solution
        self._stored: dict[Key, Floats] = {}
        self._declared = solution.problem.declared
        self.times: Floats = solution.problem.times.copy()
        options, solver = solution.problem.options, solution.problem.solver
        self.method, self.dt, self.backend = options.method, solver.dt, solver.backend
        self.runs, self.seed = options.runs, options.seed

    @property
    def graph(self) -> "nx.Graph":
        """The model's graph."""
        return self._declared.compartments.graph

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The node of each column."""
        return tuple(self._declared.compartments.nodes)

    @property
    def species(self) -> tuple[str, ...]:
        """The stored species; free space can be read too."""
        return self._declared.own_species

    @property
    def events(self) -> "pd.DataFrame":
        """A row for each firing of a dose or an event: its time, name and node, and with ``runs=`` its run."""
        import pandas as pd

        solution = self._solution.solution if isinstance(self._solution, Derivative) else self._solution
        if self._declared.events and "firings" not in solution.records:
            solution.record({"states"})
        times, events, nodes, *runs = solution.records.get("firings", np.zeros((0, 3))).T
        names, labels = list(self._declared.events), self._declared.compartments.nodes
        columns = {
            "name": [names[int(each)] for each in events],
            "node": [labels[int(each)] for each in nodes],
        }
        return pd.DataFrame({"time": times, **columns} | ({"run": runs[0].astype(int)} if runs else {}))

    @property
    def expressions(self) -> tuple[str, ...]:
        """The named expressions."""
        return tuple(self._declared.expressions)

    def __getitem__(self, key: Key) -> Floats:
        return self._stored[key] if key in self._stored else self._solution[key]

    def __contains__(self, key: Key) -> bool:
        declared = self._declared
        name = key.name if isinstance(key, Average) else key
        return declared.declares(name) or name in declared.reactions

    def amount(self, species: Key) -> Floats:
        """Concentration times volume, and times its size if the species has one."""
        declared, name = self._declared, species.name if isinstance(species, Average) else species
        if name in declared.reactions:
            raise ModelError(f"{species!r} is a reaction. Only a species has an amount.")
        if name not in declared.sizes:
            amounts = self[species] * declared.compartments.volumes
        else:
            size = declared.sizes[name]
            if isinstance(species, Average):
                raise ModelError(
                    f"{name!r} has the size {size!r}. Name their product with add_expression, and average that."
                )
            amounts = self._times_size(name, size) * declared.compartments.volumes
        if (
            self.method in ("ssa", "tau-leap") and name == species
        ):  # counts are whole, whatever the volume's rounding
            amounts = np.where(
                np.isclose(amounts, np.rint(amounts), rtol=1e-13, atol=0), np.rint(amounts), amounts
            )
        return amounts

    def sites(self, name: str) -> list[Hashable]:
        """What each column of ``run[name]`` stands for: a node, or a tuple with a node for each index."""
        return self._solution.problem.outputs.sites(name)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run, time and node, and a column for each species and expression."""
        import pandas as pd

        nodes = self._declared.compartments.nodes
        runs = self.runs or 1
        columns = [pd.Series(np.tile(np.repeat(self.times, len(nodes)), runs), name="time")]
        if self.runs:
            columns.insert(0, pd.Series(np.repeat(np.arange(runs), len(self.times) * len(nodes)), name="run"))
        if not self._declared.compartments.well_mixed:
            columns.append(pd.Series(nodes * len(self.times) * runs, name="node"))
        columns += [
            pd.Series(self[name].ravel(), name=name) for name in (*self.species, *self._declared.expressions)
        ]
        return pd.concat(columns, axis=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run._restored, (self._contents(), self.times, self.backend)

    def _times_size(self, name: str, size: str) -> Floats:
        if isinstance(self._solution, Derivative):
            about = self._solution.solution
            return self[name] * about[size] + about[name] * self[size]
        return self[name] * self[size]

    def _contents(self) -> RunContents:
        source, declared = self._solution, self._declared
        solution, direction = (
            (source.solution, source.direction) if isinstance(source, Derivative) else (source, None)
        )
        problem = solution.problem
        inputs = {
            key: replace(each, numbers=solution.numbers[key])
            for key, each in problem.inputs.items()
            if key != VOLUME
        }
        names = [*declared.species, *declared.reactions, *declared.expressions]
        keys: list[Key] = [*names, *map(Average, names)]
        # A random run cannot be promised to repeat in a later version, so all of it is kept.
        known = [
            key
            for key in keys
            if self.method in STOCHASTIC or problem.outputs.records_for([key]) <= source.records.keys()
        ]
        options = problem.settled_options()
        return RunContents(
            declared, inputs, options, direction, {key: self[key] for key in [*self._stored, *known]}
        )

    @classmethod
    def _restored(cls, contents: RunContents, times: Floats, backend: str) -> "Run":
        declared, inputs = contents.declared, contents.inputs
        initial = {name: inputs[name] for name in declared.species}
        others = {key: each for key, each in inputs.items() if key not in initial}
        solution = Problem(model_of(declared), initial, times, others, contents.options).unsolved()
        run = cls(solution if contents.direction is None else Derivative(solution, contents.direction, {}))
        run._stored, run.backend = contents.outputs, backend
        return run

    def __repr__(self) -> str:
        rows = [f"\n  {name}: from {first} to {last}" for name, first, last in self._ends()]
        return self._headline() + "".join(rows[:_MOST_SHOWN]) + "\n  ..." * (len(rows) > _MOST_SHOWN)

    def _repr_html_(self) -> str:
        header = ["species", *(f"at time {time:g}" for time in self.times[[0, -1]])]
        return f"<p>{html.escape(self._headline())}</p>{html_table(header, self._ends())}"

    def _headline(self) -> str:
        count = len(self._declared.compartments.nodes)
        means = [f"{count:,} nodes"] * (count > 1) + [f"{self.runs:,} runs" for _ in range(bool(self.runs))]
        span = f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"Run by {self.method!r}: {span}" + f". Means over {' and '.join(means)}" * bool(means)

    def _ends(self) -> list[tuple[str, str, str]]:
        return [
            (name, f"{self[name][..., 0, :].mean():.6g}", f"{self[name][..., -1, :].mean():.6g}")
            for name in self.species
        ]
