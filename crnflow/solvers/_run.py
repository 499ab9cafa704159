"""The result of a simulation."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from crnflow.errors import ModelError
from crnflow.model import Floats
from crnflow.solvers._outputs import Average, Key
from crnflow.solvers._problem import Derivative, Solution

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


class Run:
    """Concentrations and fluxes at the requested times.

    ``run["A"]`` is a species or free space, times × nodes in the graph's node order.
    ``run["name"]`` is a reaction's rate, times × :meth:`sites`. ``run[Average(...)]`` is the mean of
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
        return tuple(self._declared.species)

    @property
    def expressions(self) -> tuple[str, ...]:
        """The named expressions."""
        return tuple(self._declared.expressions)

    def __getitem__(self, key: Key) -> Floats:
        return self._solution[key]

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
            amounts = self._solution.times_size(name, size) * declared.compartments.volumes
        if self.method == "ssa" and name == species:  # counts are whole, whatever the volume's rounding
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

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Run of {', '.join(self.species)}: {span}, {len(self._declared.compartments.nodes):,} nodes>"
