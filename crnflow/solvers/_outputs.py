"""What can be asked of a run, and where the kernels record it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow.codegen import Layout
from crnflow.errors import ModelError, suggestion
from crnflow.model import Declaration, Floats, Ints, finite_array
from crnflow.solvers._inputs import Inputs

#: In the order of the kernels' arguments, each with the buffer that it records.
RECORDS = {"states": "state", "state_sums": "state", "fluxes": "rates", "flux_sums": "rates"}

Records = dict[str, Floats]
Numbers = Mapping[Hashable, Floats]


def has_sums(records: Iterable[str]) -> bool:
    return any(name.endswith("sums") for name in records)


def new_records(layout: Layout, times: Floats, wanted: Iterable[str], copies: int = 1) -> Records:
    return {name: np.zeros((len(times), copies * layout.sizes[RECORDS[name]])) for name in wanted}


@dataclass(frozen=True)
class Average:
    """The key of a species' or flux's mean over each interval between a run's times.

    ``run[Average("O")]`` has one row fewer than ``run["O"]``. An average flux times its interval
    is exactly the amount that the reaction moved.
    """

    name: str


Key = str | Average


@dataclass(frozen=True)
class _Output:
    """An output as a sum of multiples of a record's columns, plus a capacity."""

    record: str
    terms: list[tuple[float, slice | Ints]]
    width: int
    capacity: float | str = 0.0


class Outputs:
    """Reads outputs from records, and turns weights on outputs into weights on records."""

    def __init__(
        self, declared: Declaration, layout: Layout, inputs: Inputs, times: Floats, runs: int | None
    ) -> None:
        self._declared, self._layout, self._inputs = declared, layout, inputs
        self._rows = (runs, len(times)) if runs else (len(times),)
        self._times, self._lengths = times, (times[1:] - times[:-1])[:, None]

    def records_for(self, keys: Iterable[Key]) -> set[str]:
        return {self._output(key).record for key in keys if not self._is_parameter(key)}

    def shape(self, key: Key) -> tuple[int, int]:
        return len(self._lengths) + (not isinstance(key, Average)), self._output(key).width

    def sites(self, name: str) -> list[Hashable]:
        """What each column stands for: a node, or a tuple with a node for each index."""
        if self._is_parameter(name):
            return list(self._declared.compartments.labels(self._inputs[name].on or "nodes"))
        self._output(name)
        declared = self._declared
        return (
            declared.site_labels(declared.reactions[name])
            if name in declared.reactions
            else list(declared.compartments.nodes)
        )

    def read(self, key: Key, records: Records, numbers: Numbers, derivative: bool = False) -> Floats:
        """An output, or its ``derivative`` if the records and numbers are derivatives."""
        if self._is_parameter(key):
            return self._parameter(str(key), numbers)
        output = self._output(key)
        record = records[output.record]
        parts = [
            record[..., columns] if weight == 1 else weight * record[..., columns]
            for weight, columns in output.terms
        ]
        total = sum(parts[1:], parts[0])
        if isinstance(key, Average):
            total = total[..., :-1, :] / self._lengths
        if isinstance(output.capacity, str):
            if output.capacity in numbers:
                return total + numbers[output.capacity][..., None, self._inputs[output.capacity].positions]
        elif output.capacity and not derivative:
            return total + output.capacity
        return total

    def transpose(self, weights: Mapping[Key, Any]) -> tuple[Records, dict[Hashable, Floats]]:
        """Weights on the records, and the gradient that goes straight to capacities."""
        if not isinstance(weights, Mapping):
            raise ModelError("The weights must be a dict from species or reactions to arrays.")
        records: Records = {}
        direct: dict[Hashable, Floats] = {}
        for key, given in weights.items():
            output, weight = self._output(key), self._weight(key, given)
            if isinstance(output.capacity, str):
                capacity = self._inputs[output.capacity]
                pulled = np.bincount(
                    np.broadcast_to(capacity.positions, output.width),
                    weight.sum(axis=0),
                    len(capacity.numbers),
                )
                direct[output.capacity] = direct.get(output.capacity, 0.0) + pulled.astype(float)
            if isinstance(key, Average):
                weight = weight / self._lengths
            if output.record not in records:
                records[output.record] = np.zeros(
                    (len(self._lengths) + 1, self._layout.sizes[RECORDS[output.record]])
                )
            for multiple, columns in output.terms:
                records[output.record][: len(weight), columns] += multiple * weight
        return records, direct

    def _is_parameter(self, key: Key) -> bool:
        return key in self._declared.parameters

    def _parameter(self, name: str, numbers: Numbers) -> Floats:
        given = self._inputs[name]
        values = given.at(self._times, numbers[name]) if name in numbers else 0.0
        return np.array(
            np.broadcast_to(values, (*self._rows, self._declared.compartments.count(given.on or "nodes")))
        )

    def _weight(self, key: Key, given: Any) -> Floats:
        weight, shape = finite_array(given, f"the weights of {key!r}"), self.shape(key)
        if shape[1] == 1 and weight.shape == shape[:1]:
            return weight[:, None]
        try:
            return np.broadcast_to(weight, shape)
        except ValueError:
            raise ModelError(
                f"The weights of {key!r} have shape {weight.shape}, but it has {shape}."
            ) from None

    def _output(self, key: Key) -> _Output:
        declared, layout = self._declared, self._layout
        name, averaged = (key.name, True) if isinstance(key, Average) else (key, False)
        if averaged and self._times[-1] == np.inf:
            raise ModelError("A run to a steady state has no averages.")
        if name in declared.reactions or name in declared.expressions:
            slots = layout.rate_slots(name)
            return _Output("flux_sums" if averaged else "fluxes", [(1, slots)], len(slots))
        record, width = "state_sums" if averaged else "states", layout.node_count
        if name in declared.species:
            return _Output(record, [(1, layout.row(name))], width)
        if name in declared.free_spaces:
            space = declared.free_spaces[name]
            return _Output(
                record, [(-size, layout.row(each)) for each, size in space.sizes], width, space.capacity
            )
        if name in declared.parameters:
            raise ModelError(
                f"{name!r} is a parameter. To average it or weigh it, name it with add_expression."
            )
        known = [
            *declared.species,
            *declared.free_spaces,
            *declared.reactions,
            *declared.expressions,
            *declared.parameters,
        ]
        raise ModelError(f"Unknown species or reaction {name!r}. {suggestion(name, known)}")
