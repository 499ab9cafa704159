"""The result of a simulation."""

import html
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow.errors import ModelError
from crnflow.model import Declaration, Model, declaration, html_table, model_of, read_part
from crnflow.solvers._inputs import Inputs
from crnflow.solvers._outputs import Average, Key
from crnflow.solvers._problem import Derivative, Problem, Solution
from crnflow.solvers._solver import STOCHASTIC, Options
from crnflow.solvers._state import State
from crnflow.solvers._table import table_of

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
    resumed: State | None = None
    end: State | None = None
    firings: Floats | None = None


class Run:
    """Concentrations and fluxes at the requested times.

    ``run["A"]`` is a species or free space, times × nodes in the graph's node order.
    ``run["name"]`` is a reaction's rate, times × ``sites``. ``run[Average(...)]`` is the mean of
    either over each interval. An expression or a parameter can be read too. With ``runs``, each array
    has a first axis for them. What is over axes has those last, and ``run["S{young}"]`` is one label of it.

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
        self._end: State | None = None
        self._firings: Floats | None = None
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
    def model(self) -> Model:
        """The model as it was when it was run."""
        return model_of(self._declared)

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
        times, events, nodes, *runs = (solution.firings if self._firings is None else self._firings).T
        names, labels = list(solution.problem.placement.solved.events), self._declared.compartments.nodes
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
        if key in self._stored:
            return self._stored[key]
        if found := self._stored_variant(key):
            return found[0]
        values, labels = self._solution[key], self._solution.problem.outputs.labels(key)
        return values.reshape(*values.shape[:-1], -1, *labels) if labels else values

    def _stored_variant(self, key: Key) -> list[Floats]:
        part = (
            read_part(self._declared, key.name if isinstance(key, Average) else key) if self._stored else None
        )
        if (
            not part
            or (whole := Average(part.name) if isinstance(key, Average) else part.name) not in self._stored
        ):
            return []
        values = self._stored[whole]
        return [values.reshape(*values.shape[: -len(part.labels)], -1)[..., self._declared.flat_label(part)]]

    def __contains__(self, key: Key) -> bool:
        declared = self._declared
        name = key.name if isinstance(key, Average) else key
        return declared.declares(name) or name in declared.reactions or name in declared.aliases

    @property
    def axes(self) -> dict[str, tuple[Hashable, ...]]:
        """Each axis's labels."""
        return model_of(self._declared).axes

    def amount(self, species: Key) -> Floats:
        """Concentration times volume, and times its size if the species has one."""
        declared, name = self._declared, species.name if isinstance(species, Average) else species
        whole = part.name if (part := read_part(declared, name)) else name
        if whole in declared.reactions:
            raise ModelError(f"{species!r} is a reaction. Only a species has an amount.")
        along = (..., *[None] * len(declared.shape_of(name)))
        volumes = declared.compartments.volumes[declared.supports.get(whole, ...)][along]
        if whole not in declared.sizes:
            amounts = self[species] * volumes
        else:
            size = declared.sizes[whole]
            if isinstance(species, Average):
                raise ModelError(
                    f"{name!r} has the size {size!r}. Name their product with add_expression, and average that."
                )
            amounts = self._times_size(name, size, along) * volumes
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

    def whole_state(self) -> State:
        """All that is needed to go on from the last time. Passing the run as ``initial`` does so."""
        if isinstance(self._solution, Derivative):
            raise ModelError("This is the derivative of a run. Go on from the run itself.")
        if self._end is None:
            self._end = self._solution.end()
            if self._stored and self._firings is None:  # an older file: what it shows counts
                shown = {
                    name: np.take(self._stored[name], -1, int(bool(self.runs)))
                    for name in self._end.values
                    if name in self._stored
                }
                self._end = replace(self._end, values={**self._end.values, **shown})
        return self._end

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run, time and node, and a column for each species, expression and reduction.

        If all that are over axes are over the same ones, each label has a row too. Otherwise it has a column.
        A name is NaN where it does not exist. One that an earlier column has, such as ``time``, gains an underscore.
        """
        return table_of(self, self._declared)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run._restored, (self._contents(), self.times, self.backend)

    def _times_size(self, name: str, size: str, along: tuple[Any, ...]) -> Floats:
        at = (..., self._declared.nodes_of(name.partition("{")[0]), *along[1:])
        if isinstance(self._solution, Derivative):
            about = Run(self._solution.solution)
            return self[name] * about[size][at] + about[name] * self[size][at]
        return self[name] * self[size][at]

    def repeat(self, times: ArrayLike, model: Model | None = None, record: Iterable[Key] = ()) -> "Run":
        """The run again from the same start, with the same inputs and longest step, kept at other times.

        ``model`` is a copy of its model with more expressions. ``record`` is as in ``simulate``.
        """
        model = model_of(self._declared) if model is None else model_of(declaration(model))
        solution = self._solution.solution if isinstance(self._solution, Derivative) else self._solution
        problem, species = solution.problem, self._declared.aliased(self._declared.species)
        inputs = {key: replace(each, numbers=solution.numbers[key]) for key, each in problem.inputs.items()}
        initial = {name: inputs.pop(name) for name in species}
        others = {key: each for key, each in inputs.items() if key not in self._declared.fixed}
        return Run(
            Problem(model, initial, times, others, problem.settled_options(), (), problem.resumed).solve(
                outputs=record
            )
        )

    def _contents(self) -> RunContents:
        source, declared = self._solution, self._declared
        solution, direction = (
            (source.solution, source.direction) if isinstance(source, Derivative) else (source, None)
        )
        problem = solution.problem
        inputs = {
            key: replace(each, numbers=solution.numbers[key])
            for key, each in problem.inputs.items()
            if key not in declared.fixed
        }
        names = [*declared.species, *declared.reactions, *declared.readouts]
        keys: list[Key] = [*names, *map(Average, names)]
        # A random run cannot be promised to repeat in a later version, so all of it is kept.
        known = [
            key
            for key in keys
            if self.method in STOCHASTIC or not problem.outputs.missing(key, source.records)
        ]
        options = problem.settled_options()
        outputs = {key: self[key] for key in [*self._stored, *filter(problem.can_give, known)]}
        if direction is not None:
            return RunContents(declared, inputs, options, direction, outputs, problem.resumed)
        end, firings = self.whole_state(), solution.firings if self._firings is None else self._firings
        return RunContents(declared, inputs, options, None, outputs, problem.resumed, end, firings)

    @classmethod
    def _restored(cls, contents: RunContents, times: Floats, backend: str) -> "Run":
        declared, inputs = contents.declared, contents.inputs
        initial = {name: inputs[name] for name in declared.aliased(declared.species)}
        others = {key: each for key, each in inputs.items() if key not in initial}
        solution = Problem(
            model_of(declared), initial, times, others, contents.options, (), contents.resumed
        ).unsolved()
        run = cls(solution if contents.direction is None else Derivative(solution, contents.direction, {}))
        run._stored, run.backend = contents.outputs, backend
        run._end, run._firings = contents.end, contents.firings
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
        means += ["labels"] * any(name in self._declared.over for name in self.species)
        span = f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"Run by {self.method!r}: {span}" + f". Means over {' and '.join(means)}" * bool(means)

    def _ends(self) -> list[tuple[str, str, str]]:
        time = int(bool(self.runs))
        return [
            (
                name,
                f"{np.take(self[name], 0, time).mean():.6g}",
                f"{np.take(self[name], -1, time).mean():.6g}",
            )
            for name in self.species
        ]
