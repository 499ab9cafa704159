"""The result of a sweep."""

import datetime
import html
import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from crnflow import errors
from crnflow._arrays import Floats, check_room
from crnflow._presenting import dataset_of, table_of
from crnflow._progress import meter
from crnflow.cases._batch import Solved, warn_of_failures
from crnflow.cases._reading import CaseGroup, in_case
from crnflow.errors import CrnflowError, ModelError, SimulationError
from crnflow.model import read_part
from crnflow.solvers import Average, Key, Run
from crnflow.solvers._outputs import name_of
from crnflow.solvers._run import OfModel, amount_of
from crnflow.solvers._solver import STOCHASTIC

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Sweep(OfModel):
    """The runs of many cases.

    ``runs["A"]`` takes any key that a ``Run`` does, and is cases × times × nodes. ``runs[3]`` is the ``Run`` of the
    fourth case. A flux or an average that was not in ``record`` is worked out when it is first read, by running again.

    Attributes
    ----------
    times, method, runs, seed
        As in a ``Run``.
    """

    def __init__(
        self, groups: Sequence[CaseGroup], columns: Mapping[Hashable, Any], labels: Any = None
    ) -> None:
        self._groups, self._columns, self._problem = groups, columns, groups[0].batch.problem
        self._declared, self._count = self._problem.declared, sum(len(group.members) for group in groups)
        self._labels = range(self._count) if labels is None else labels
        self._solved = Solved({}, np.zeros(0), {})
        self._places: Any = None  # each case's group, and its row there
        options = self._problem.options
        self.times: Floats = self._problem.times.copy()
        self.method, self.runs, self.seed = options.method, options.runs, options.seed

    @property
    def cases(self) -> "pd.DataFrame":
        """A row for each case, with the values that it was given."""
        import pandas as pd

        columns = {key: column if column.ndim == 1 else list(column) for key, column in self._columns.items()}
        table = pd.DataFrame(
            dict(enumerate(columns.values())), pd.Index(self._labels, name="case", tupleize_cols=False)
        )
        return table.set_axis(pd.Index([*columns], tupleize_cols=False), axis=1)

    @property
    def failures(self) -> dict[int, str]:
        """Why each case that failed did so, by its position. Its outputs are NaN."""
        return {case: str(error) for case, error in self._solved.failures.items()}

    @property
    def events(self) -> "pd.DataFrame":
        """As a run's, after a column ``case``. Each case runs again for it."""
        import pandas as pd

        sound = [case for case in range(self._count) if case not in self._solved.failures]
        tables = [self[case].events for case in (sound if self._declared.events else sound[:1])]
        table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
        labels = [
            self._labels[case] for case, own in zip(sound, tables, strict=False) for _ in range(len(own))
        ]
        table.insert(0, "case", labels)
        return table

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Run]:
        return map(self._run, range(self._count))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str | Average) and key in Run._of_case(self._problem, {}, {}, None)

    @overload
    def __getitem__(self, key: Key) -> Floats: ...
    @overload
    def __getitem__(self, key: int) -> Run: ...
    def __getitem__(self, key: Key | int) -> Floats | Run:
        if not isinstance(key, str | Average):
            return self._run(self._position(key))
        if (part := read_part(self._declared, name_of(key))) and key not in self._solved.arrays:
            whole = self[Average(part.name) if isinstance(key, Average) else part.name]
            return whole.reshape(*whole.shape[: -len(part.labels)], -1)[..., self._declared.flat_label(part)]
        if key not in self._solved.arrays:
            self._record((key,))
        return self._labelled(key, self._solved.arrays[key])

    def amount(self, species: Key) -> Floats:
        """Concentration times volume, and times its size if the species has one."""
        return amount_of(self, self, self._declared, species)

    def sites(self, name: str) -> list[Hashable]:
        """What each column of ``runs[name]`` stands for."""
        return self._problem.outputs.sites(name)

    def pullback(self, weights: Mapping[Key, Any]) -> dict[Hashable, Floats]:
        """For each case, the gradient of ``sum(weights[key] * runs[key])`` by each of its columns.

        A weight broadcasts to the shape of its output. A gradient has the shape of its column; for dicts and time
        series it has their numbers in order.
        """
        if self.method in STOCHASTIC:
            raise ModelError(f"The method {self.method!r} has no gradient. Use 'auto' or 'euler'.")
        if len(self._groups) > 1:
            raise ModelError(
                "A gradient needs each column's values in one form, with the same keys and times."
            )
        (group,) = self._groups
        # Weights made from the outputs of failed cases are NaN too.
        if self._solved.failures and isinstance(weights, Mapping):
            weights = {
                key: np.nan_to_num(weight, posinf=np.inf, neginf=-np.inf) for key, weight in weights.items()
            }
        with meter("Differentiating", "jobs"):
            pulled = group.batch.pullback(group.numbers, self._count, weights)
        warn_of_failures(
            {case: error for case, error in pulled.failures.items() if case not in self.failures}, self._count
        )
        gradients = {}
        for key, column in self._columns.items():
            rows = pulled.arrays[key]
            if column.dtype == float:  # one number may have stood for all of an input's
                rows = rows.reshape(*column.shape, -1).sum(axis=-1)
            gradients[key] = rows
        return gradients

    def to_pandas(self) -> "pd.DataFrame":
        """As a run's, with a first column ``case``, and last ones for the cases' single numbers."""
        table = table_of(self, self._declared, self._labels)
        for name, column in self._scalar_columns(table.columns).items():
            table[name] = column.repeat(len(table) // self._count)
        return table

    def to_xarray(self) -> "xr.Dataset":
        """As a run's, with a first dimension ``case``. The cases' single numbers are coordinates along it."""
        dataset = dataset_of(self, self._declared, self._labels)
        case = next(iter(dataset.coords))
        return dataset.assign_coords(
            {name: (case, column) for name, column in self._scalar_columns(dataset.variables).items()}
        )

    def to_dict(self) -> dict[str, Any]:
        """All that makes it, as ``io.save`` stores it."""
        solved = self._solved
        return {
            "groups": list(self._groups),
            "columns": {
                key: column if column.dtype == float else list(column)
                for key, column in self._columns.items()
            },
            "labels": None if isinstance(self._labels, range) else [*map(_storable, self._labels)],
            "outputs": [
                (name_of(key), isinstance(key, Average), array) for key, array in solved.arrays.items()
            ],
            "steps": solved.steps,
            "failures": {case: (type(error).__name__, str(error)) for case, error in solved.failures.items()},
        }

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Sweep":
        """The sweep of ``to_dict``."""
        columns = {
            key: np.fromiter(column, dtype=object) if isinstance(column, list) else column
            for key, column in state["columns"].items()
        }
        sweep = cls(state["groups"], columns, state["labels"] and [*map(_restored, state["labels"])])
        kinds = {kind.__name__: kind for kind in (errors.DataError, ModelError, SimulationError)}
        failures = {
            case: kinds.get(kind, CrnflowError)(text) for case, (kind, text) in state["failures"].items()
        }
        arrays = {Average(name) if averaged else name: array for name, averaged, array in state["outputs"]}
        sweep._solved = Solved(arrays, state["steps"], failures)
        return sweep

    def __reduce__(self) -> tuple[Any, ...]:
        return Sweep.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        failed = f", of which {len(self._solved.failures):,} failed" if self._solved.failures else ""
        return (
            f"Sweep of {self._count:,} cases of {', '.join(map(str, self._columns))}{failed}, by {self.method!r}: "
            f"{len(self.times):,} times from {self.times[0]:g} to {self.times[-1]:g}"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"

    def _record(self, keys: tuple[Key, ...], executor: Any = None) -> None:
        shapes = self._groups[0].batch.shapes(keys)
        size = self._count * sum(map(math.prod, shapes.values()))
        cure = "Ask for fewer cases or times, or sweep a part at a time."
        check_room(
            size,
            f"A sweep of {self._count:,} cases",
            copies=2.2 if executor or len(self._groups) > 1 else 1.1,
            cure=cure,
        )
        with meter("Sweeping", "jobs"):
            parts = [
                group.batch.solve(group.numbers, len(group.members), keys, executor) for group in self._groups
            ]
        found = parts[0]
        if len(parts) > 1:
            found = Solved.empty(self._count, shapes)
            for group, part in zip(self._groups, parts, strict=True):
                found.steps[group.members] = part.steps
                found.failures |= {int(group.members[row]): error for row, error in part.failures.items()}
                for key, array in part.arrays.items():
                    found.arrays[key][group.members] = array
        failures = dict(sorted((found.failures | self._solved.failures).items()))
        self._solved = Solved(self._solved.arrays | found.arrays, found.steps, failures)

    def _raise_first_failure(self) -> None:
        for case, error in self._solved.failures.items():
            raise in_case(case, error)

    def _position(self, key: Any) -> int:
        try:
            return range(self._count)[operator.index(key)]
        except TypeError:
            raise ModelError(f"A sweep takes a name or the position of a case, not {key!r:.60}.") from None

    def _run(self, case: int) -> Run:
        group, row = self._groups[0], case
        if len(self._groups) > 1:
            if self._places is None:
                self._places = {
                    int(at): (own, row) for own in self._groups for row, at in enumerate(own.members)
                }
            group, row = self._places[case]
        problem, step = group.batch.problem, float(self._solved.steps[case])
        numbers = {key: rows[row] for key, rows in group.numbers.items()}
        stored = {key: self._labelled(key, array[case]) for key, array in self._solved.arrays.items()}
        return Run._of_case(problem, numbers, stored, None if math.isnan(step) else step)

    def _labelled(self, key: Key, values: Floats) -> Floats:
        labels = self._problem.outputs.labels(key)
        return values.reshape(*values.shape[:-1], -1, *labels) if labels else values

    def _scalar_columns(self, taken: Any) -> dict[str, Floats]:
        """By names that are not ``taken``."""
        found = {}
        for key, column in self._columns.items():
            if column.dtype == float and column.ndim == 1:
                name = " at ".join(map(str, key)) if isinstance(key, tuple) else str(key)
                name = f"initial_{name}" if name in self.species else name
                while name in taken:
                    name += "_"
                found[name] = column
        return found


def _storable(label: Any) -> Any:
    return {"date": label.isoformat()} if isinstance(label, datetime.datetime) else label


def _restored(label: Any) -> Any:
    return datetime.datetime.fromisoformat(label["date"]) if isinstance(label, dict) else label
