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
    either over each interval.

    Attributes
    ----------
    times
        The requested times.
    dt
        The longest step taken.
    backend
        ``"numpy"`` or ``"numba"``.
    """

    def __init__(self, solution: Solution | Derivative) -> None:
        self._solution = solution
        self._declared = solution.problem.declared
        self.times: Floats = solution.problem.times.copy()
        self.dt = float(solution.stepper.clock.step_sizes.max())
        self.backend = solution.stepper.backend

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

    def __getitem__(self, key: Key) -> Floats:
        return self._solution[key]

    def __contains__(self, key: Key) -> bool:
        declared = self._declared
        name = key.name if isinstance(key, Average) else key
        return name in declared.species or name in declared.free_spaces or name in declared.reactions

    def amount(self, species: Key) -> Floats:
        """Concentration times volume, times × nodes."""
        if (species.name if isinstance(species, Average) else species) in self._declared.reactions:
            raise ModelError(f"{species!r} is a reaction. Only a species has an amount.")
        return self[species] * self._declared.compartments.volumes

    def sites(self, name: str) -> list[Hashable]:
        """What each column of ``run[name]`` stands for: a node, or a tuple with a node for each index."""
        return self._solution.problem.outputs.sites(name)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time and node: the columns ``time``, ``node`` (on a graph) and each species."""
        import pandas as pd

        nodes = self._declared.compartments.nodes
        columns = [pd.Series(np.repeat(self.times, len(nodes)), name="time")]
        if not self._declared.compartments.well_mixed:
            columns.append(pd.Series(nodes * len(self.times), name="node"))
        columns += [pd.Series(self[species].ravel(), name=species) for species in self.species]
        return pd.concat(columns, axis=1)

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Run of {', '.join(self.species)}: {span}, {len(self._declared.compartments.nodes):,} nodes>"
