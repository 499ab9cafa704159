"""The result of a simulation."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats
from crnflow._presenting import dataset_of, run_html, run_text, table_of
from crnflow.errors import ModelError
from crnflow.model import Declaration, Model, declaration, model_of, read_part
from crnflow.solvers._inputs import Inputs, split_inputs
from crnflow.solvers._outputs import Average, Key, name_of
from crnflow.solvers._problem import Problem
from crnflow.solvers._solution import Derivative, Solution
from crnflow.solvers._solver import STOCHASTIC, Options
from crnflow.solvers._state import State

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd
    import xarray as xr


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


class OfModel:
    """What a result tells of the model that it came from."""

    _declared: Declaration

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
    def expressions(self) -> tuple[str, ...]:
        """The named expressions."""
        return tuple(self._declared.expressions)

    @property
    def axes(self) -> dict[str, tuple[Hashable, ...]]:
        """Each axis's labels."""
        return model_of(self._declared).axes


class Run(OfModel):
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

    _end: State | None = None
    _firings: Floats | None = None
    _case: tuple[Problem, Mapping[Hashable, Floats]]

    def __init__(self, solution: Solution | Derivative) -> None:
        self._solution = solution
        self._describe(solution.problem, {}, solution.problem.solver.dt)

    def _describe(self, problem: Problem, stored: Mapping[Key, Floats], dt: float | None) -> None:
        self._declared, self._stored, options = problem.declared, stored, problem.options
        self.times: Floats = problem.times.copy()
        self.method, self.dt, self.backend = options.method, dt, problem.solver.backend
        self.runs, self.seed = options.runs, options.seed

    @classmethod
    def _of_case(
        cls,
        problem: Problem,
        numbers: Mapping[Hashable, Floats],
        stored: Mapping[Key, Floats],
        dt: float | None,
    ) -> "Run":
        """The problem with other numbers, some of whose outputs are known. Asking for more solves it on its own."""
        run = cls.__new__(cls)
        run._describe(problem, stored, dt)
        run._case = problem, numbers
        return run

    @cached_property
    def _solution(self) -> Solution | Derivative:
        problem, numbers = self._case
        own = problem.with_numbers(numbers)
        # A default step may have to be halved, which a run finds out.
        return own.unsolved() if own.solver.dt == self.dt else own.solve()

    @cached_property
    def _about(self) -> Solution:
        return self._solution.solution if isinstance(self._solution, Derivative) else self._solution

    @property
    def events(self) -> "pd.DataFrame":
        """A row for each firing of a dose or an event: its time, name and node, and with ``runs=`` its run."""
        import pandas as pd

        times, events, nodes, *runs = self._logged_firings().T
        names, labels = list(self._about.problem.placement.solved.events), self._declared.compartments.nodes
        columns = {"name": [names[int(event)] for event in events], "node": [labels[int(at)] for at in nodes]}
        return pd.DataFrame({"time": times, **columns} | ({"run": runs[0].astype(int)} if runs else {}))

    def _logged_firings(self) -> Floats:
        return self._about.firings if self._firings is None else self._firings

    def __getitem__(self, key: Key) -> Floats:
        if key in self._stored:
            return self._stored[key]
        if part := read_part(self._declared, name_of(key)):
            whole_key = Average(part.name) if isinstance(key, Average) else part.name
            if whole_key in self._stored or part.name in self._declared.parameters:
                whole = self[whole_key]
                by_label = whole.reshape(*whole.shape[: -len(part.labels)], -1)
                return by_label[..., self._declared.flat_label(part)]
        values, labels = self._solution[key], self._solution.problem.outputs.labels(key)
        return values.reshape(*values.shape[:-1], -1, *labels) if labels else values

    def __contains__(self, key: Key) -> bool:
        declared = self._declared
        name = name_of(key)
        return declared.declares(name) or name in declared.reactions or name in declared.aliases

    def amount(self, species: Key) -> Floats:
        """Concentration times volume, and times its size if the species has one."""
        about = Run(self._about) if isinstance(vars(self).get("_solution"), Derivative) else self
        return amount_of(self, about, self._declared, species)

    def sites(self, name: str) -> list[Hashable]:
        """What each column of ``run[name]`` stands for: a node, or a tuple with a node for each index."""
        return self._solution.problem.outputs.sites(name)

    def _whole_state(self) -> State:
        """All that is needed to go on from the last time. Passing the run as ``initial`` does so."""
        if isinstance(self._solution, Derivative):
            raise ModelError("This is the derivative of a run. Go on from the run itself.")
        if self._end is None:
            self._end = self._solution.end()
            if self._stored and self._firings is None:  # an older file: what it shows counts
                stored, time = self._end.values.keys() & self._stored.keys(), 1 if self.runs else 0
                shown = {name: np.take(self._stored[name], -1, time) for name in stored}
                self._end = replace(self._end, values={**self._end.values, **shown})
        return self._end

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run, time and node, and a column for each species, expression and reduction.

        If all that are over axes are over the same ones, each label has a row too. Otherwise it has a column.
        A name is NaN where it does not exist. One that an earlier column has, such as ``time``, gains an underscore.
        """
        return table_of(self, self._declared)

    def to_xarray(self) -> "xr.Dataset":
        """Each species, expression and reduction over ``time``, ``node`` and its axes, after ``run`` if there are several.

        A name is NaN where it does not exist.
        """
        return dataset_of(self, self._declared)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run._restored, (self._contents(), self.times, self.backend)

    def repeat(self, times: ArrayLike, model: Model | None = None, record: Iterable[Key] = ()) -> "Run":
        """The run again from the same start, with the same inputs and longest step, kept at other times.

        ``model`` is a copy of its model with more expressions. ``record`` is as in ``simulate``.
        """
        declared, earlier = self._declared if model is None else declaration(model), self._about.problem
        initial, others = split_inputs(self._declared, self._about.inputs)
        problem = Problem(
            model_of(declared), initial, times, others, earlier.settled_options(), (), earlier.resumed
        )
        return Run(problem.solve(outputs=record))

    def _contents(self) -> RunContents:
        source, declared, problem = self._solution, self._declared, self._about.problem
        inputs = {key: given for key, given in self._about.inputs.items() if key not in declared.fixed}
        names = [*declared.species, *declared.reactions, *declared.readouts]
        keys: list[Key] = [*names, *map(Average, names)]
        # A random run cannot be promised to repeat in a later version, so all of it is kept.
        if self.method not in STOCHASTIC:
            keys = [key for key in keys if not problem.outputs.missing(key, source.records)]
        outputs = {key: self[key] for key in [*self._stored, *filter(problem.can_give, keys)]}
        contents = RunContents(declared, inputs, problem.settled_options(), None, outputs, problem.resumed)
        if isinstance(source, Derivative):
            return replace(contents, direction=source.direction)
        return replace(contents, end=self._whole_state(), firings=self._logged_firings())

    @classmethod
    def _restored(cls, contents: RunContents, times: Floats, backend: str) -> "Run":
        model = model_of(contents.declared)
        initial, others = split_inputs(contents.declared, contents.inputs)
        solution = Problem(model, initial, times, others, contents.options, (), contents.resumed).unsolved()
        run = cls(solution if contents.direction is None else Derivative(solution, contents.direction, {}))
        run._stored, run.backend = contents.outputs, backend
        run._end, run._firings = contents.end, contents.firings
        return run

    def __repr__(self) -> str:
        return run_text(self, self._declared)

    def _repr_html_(self) -> str:
        return run_html(self, self._declared)


def amount_of(run: Any, about: Any, declared: Declaration, species: Key) -> Floats:
    """Of a run or a sweep. If that is a derivative, it was taken ``about`` another."""
    name = name_of(species)
    whole = part.name if (part := read_part(declared, name)) else name
    if whole in declared.reactions:
        raise ModelError(f"{species!r} is a reaction. Only a species has an amount.")
    at: Any = (..., declared.nodes_of(whole), *[None] * len(declared.shape_of(name)))
    amounts = run[species]
    if size := declared.sizes.get(whole):
        if isinstance(species, Average):
            cure = "Name their product with add_expression, and average that."
            raise ModelError(f"{name!r} has the size {size!r}. {cure}")
        amounts = amounts * about[size][at] + (0 if about is run else about[name] * run[size][at])
    amounts = amounts * declared.compartments.volumes[at]
    if run.method in ("ssa", "tau-leap") and name == species:
        counts = np.rint(amounts)  # which are whole, whatever the volume's rounding
        return np.where(np.isclose(amounts, counts, rtol=1e-13, atol=0), counts, amounts)
    return amounts
