"""What can be asked of a run, and where the kernels record it."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints, check_room, finite_array, summed_at
from crnflow.codegen import BufferLayout, Placement
from crnflow.errors import ModelError, suggestion
from crnflow.model import Declaration, read_part
from crnflow.solvers._inputs import Inputs

#: In the order of the kernels' arguments, each with the buffer that it records.
RECORDS = {"states": "state", "state_sums": "state", "fluxes": "rates", "flux_sums": "rates"}
SUMS = frozenset(["state_sums", "flux_sums"])  # integrals over each interval

#: Where records may end before the labels, these are wanted beside them for a whole buffer.
_LABELLED = {"states": "labelled states", "state_sums": "labelled sums", "fluxes": "labelled rates"}
_LABELLED["flux_sums"] = _LABELLED["fluxes"]  # both come from one kernel
_AFFORDABLE = 20_000_000  # numbers of the state over axes, which are recorded without being asked for

Records = dict[str, Floats]
Numbers = Mapping[Hashable, Floats]


def has_sums(records: Iterable[str]) -> bool:
    return not SUMS.isdisjoint(records)


def new_records(
    layout: BufferLayout, times: Floats, wanted: Collection[str], copies: int = 1, narrow: bool = False
) -> Records:
    widths = record_widths(layout, wanted, narrow)
    return {name: np.zeros((len(times), copies * width)) for name, width in widths.items()}


def record_widths(layout: BufferLayout, wanted: Collection[str], narrow: bool) -> dict[str, int]:
    return {
        name: (layout.unlabelled if narrow and _LABELLED[name] not in wanted else layout.sizes)[buffer]
        for name, buffer in RECORDS.items()
        if name in wanted
    }


@dataclass(frozen=True)
class Average:
    """The key of a species' or flux's mean over each interval between a run's times.

    ``run[Average("O")]`` has one row fewer than ``run["O"]``. An average flux times its interval
    is exactly the amount that the reaction moved.
    """

    name: str


Key = str | Average


def name_of(key: Key) -> str:
    return key.name if isinstance(key, Average) else key


@dataclass(frozen=True)
class _Columns:
    """An output as a sum of multiples of a record's columns, plus a capacity."""

    record: str
    terms: list[tuple[float, slice | Ints]]
    width: int
    capacity: float | str = 0.0
    labelled: bool = False  # whether it reads beyond the unlabelled part
    present: Ints | None = None  # the columns that the terms are for, if the others are zero


class Outputs:
    """Reads outputs from records, and turns weights on outputs into weights on records.

    An output is times × columns, with each site's labels side by side. If the solver ``narrows``, it records the
    labels only when they are asked for.
    """

    def __init__(
        self,
        declared: Declaration,
        placement: Placement,
        inputs: Inputs,
        times: Floats,
        runs: Any,
        narrows: bool,
    ) -> None:
        self._declared, self._inputs = declared, inputs
        self._found: dict[Key, _Columns] = {}
        self._placement, self._layout = placement, placement.layout
        self._rows = (runs, len(times)) if runs else (len(times),)
        self._times, self._lengths = times, (times[1:] - times[:-1])[:, None]
        self.narrows = narrows and self._layout.signature.has_tables

    @property
    def usual(self) -> set[str]:
        """What every run records."""
        layout, declared = self._layout, self._declared
        shown = any(name in declared.over and name not in declared.unlisted for name in declared.species)
        is_cheap = len(self._times) * layout.sizes["state"] <= _AFFORDABLE
        return {"states", _LABELLED["states"]} if self.narrows and (shown or is_cheap) else {"states"}

    def records_for(self, keys: Iterable[Key]) -> set[str]:
        outputs = [self._output(key) for key in keys if not self._is_parameter(key)]
        labelled = (_LABELLED[output.record] for output in outputs if output.labelled and self.narrows)
        return {*(output.record for output in outputs), *labelled}

    def missing(self, key: Key, records: Records) -> set[str]:
        """What has still to be recorded for an output."""
        wanted = self.records_for([key])
        widths = record_widths(self._layout, wanted, self.narrows).items()
        is_recorded = all(name in records and records[name].shape[-1] >= width for name, width in widths)
        return set() if is_recorded else wanted

    def check_room(self, wanted: Collection[str]) -> None:
        if self._declared.table_names:
            count = math.prod(self._rows) * sum(record_widths(self._layout, wanted, self.narrows).values())
            check_room(count, f"A run with {len(self._times):,} times", copies=2, cure="Ask for fewer times.")

    def labels(self, key: Key) -> tuple[int, ...]:
        """The lengths of an output's axes."""
        return self._declared.shape_of(name_of(key))

    def shape(self, key: Key) -> tuple[int, int]:
        if self._is_parameter(key):
            given = self._inputs[key]
            return len(self._times), len(given.positions) * (
                1 if given.on else len(self._declared.compartments.nodes)
            )
        return len(self._lengths) + (not isinstance(key, Average)), self._output(key).width

    def sites(self, name: str) -> list[Hashable]:
        """What each column stands for: a node, or a tuple with a node for each index."""
        part = read_part(self._declared, name)
        return self._declared.site_labels(part.name if part else name)

    def read(self, key: Key, records: Records, numbers: Numbers, derivative: bool = False) -> Floats:
        """An output, or its ``derivative`` if the records and numbers are derivatives. Both may have a first axis."""
        if self._is_parameter(key):
            return self._parameter(str(key), numbers)
        output = self._output(key)
        record = records[output.record]
        if key in self._declared.species:  # the commonest by far
            return record[..., output.terms[0][1]]
        parts = [record[..., at] if weight == 1 else weight * record[..., at] for weight, at in output.terms]
        total = sum(parts[1:], parts[0])
        if output.present is not None:
            total, known = np.zeros((*total.shape[:-1], output.width)), total
            total[..., output.present] = known
        if isinstance(key, Average):
            total = total[..., :-1, :] / self._lengths
        if isinstance(output.capacity, str):
            if output.capacity in numbers:
                capacity = numbers[output.capacity][..., None, self._inputs[output.capacity].positions]
                return total + (capacity[..., None, :] if len(self._rows) > 1 else capacity)
        elif output.capacity and not derivative:
            return total + output.capacity
        return total

    def weights(self, given: Mapping[Key, Any], *cases: int) -> dict[Key, Floats]:
        """The user's weights, each as times × columns. Those of some ``cases`` have a first axis for them."""
        if not isinstance(given, Mapping):
            raise ModelError("The weights must be a dict from species or reactions to arrays.")
        return {key: self._weight(key, weight, cases) for key, weight in given.items()}

    def transpose(self, weights: Mapping[Key, Floats], *cases: int) -> tuple[Records, dict[Hashable, Floats]]:
        """From ``weights``: those on the records, and the gradient that goes straight to capacities."""
        widths = record_widths(self._layout, self.records_for(weights), self.narrows)
        records = {name: np.zeros((*cases, len(self._times), width)) for name, width in widths.items()}
        direct: dict[Hashable, Floats] = {}
        for key, weight in weights.items():
            output = self._output(key)
            if isinstance(output.capacity, str):
                capacity = self._inputs[output.capacity]
                positions = np.broadcast_to(capacity.positions, output.width)
                pulled = summed_at(positions, weight.sum(axis=-2), len(capacity.numbers))
                direct[output.capacity] = direct.get(output.capacity, 0.0) + pulled
            if isinstance(key, Average):
                weight = weight / self._lengths
            if output.present is not None:
                weight = weight[..., output.present]
            for multiple, columns in output.terms:
                records[output.record][..., : weight.shape[-2], columns] += multiple * weight
        return records, direct

    def _is_parameter(self, key: Key) -> bool:
        return key in self._declared.parameters

    def _parameter(self, name: str, numbers: Numbers) -> Floats:
        given = self._inputs[name]
        if name in numbers and numbers[name].ndim > 1:
            return np.array([self._parameter(name, {name: row}) for row in numbers[name]])
        values = given.at(self._times, numbers[name]) if name in numbers else 0.0
        copies = 1 if given.on else len(self._declared.compartments.nodes)
        return np.tile(np.broadcast_to(values, (*self._rows, len(given.positions))), copies)

    def _weight(self, key: Key, given: Any, cases: tuple[int, ...]) -> Floats:
        self._output(key)  # refuses a parameter
        (rows, width), labels = self.shape(key), self.labels(key)
        weight, shape = finite_array(given, f"the weights of {key!r}"), (*cases, rows, width)
        whole = (*cases, rows, width // math.prod(labels), *labels)
        if weight.shape == shape or (width == math.prod(labels) and weight.shape == (*cases, rows, *labels)):
            return weight.reshape(shape)
        if width == math.prod(labels) and weight.shape == (rows, *labels):  # of a single site
            weight = weight[:, None]
        try:
            return np.broadcast_to(weight, whole).reshape(shape)
        except ValueError:
            message = f"The weight of {key!r} needs the shape {whole}, but it has {weight.shape}."
            raise ModelError(message) from None

    def _output(self, key: Key) -> _Columns:
        if key not in self._found:
            self._found[key] = self._columns_of(key)
        return self._found[key]

    def _columns_of(self, key: Key) -> _Columns:
        declared, layout = self._declared, self._layout
        name, averaged = name_of(key), isinstance(key, Average)
        if averaged and self._times[-1] == np.inf:
            raise ModelError("A run to a steady state has no averages.")
        part, placement = read_part(declared, name), self._placement
        whole = part.name if part else name
        chosen = (
            slice(declared.flat_label(part), None, math.prod(declared.shape_of(whole)))
            if part
            else slice(None)
        )
        labelled = whole in declared.over
        if whole in declared.reactions or whole in declared.readouts:
            slots, record = placement.rate_slots(whole)[chosen], "flux_sums" if averaged else "fluxes"
            present = np.flatnonzero(slots >= 0) if labelled and (slots < 0).any() else None
            terms: list[Any] = [(1, slots if present is None else slots[present])]
            return _Columns(record, terms, len(slots), 0.0, labelled, present)
        record = "state_sums" if averaged else "states"
        if whole in declared.species:
            width = len(range(len(declared.species[whole].positions))[chosen])
            labelled = labelled and self.narrows and layout.row(whole).stop > layout.unlabelled["state"]
            return _Columns(
                record, [(1, _within(placement.state_slots(whole), chosen))], width, 0.0, labelled
            )
        if name in declared.free_spaces:
            space = declared.free_spaces[name]
            terms = []
            for species, room in space.sizes:
                sizes, own = self._sizes(species, room), placement.state_slots(species)
                terms += [(-size, _within(own, slice(at, None, len(sizes)))) for at, size in enumerate(sizes)]
            return _Columns(record, terms, layout.node_count, space.capacity, bool(space.ranks))
        if name in declared.reductions:
            raise ModelError(f"The reduction {name!r} is not listed. To read it, use add_expression.")
        if name in declared.parameters:
            raise ModelError(f"{name!r} is a parameter. To average or weigh it, name it with add_expression.")
        known = declared.aliased(name for kind in (*declared.readable, declared.reactions) for name in kind)
        raise ModelError(f"Unknown species or reaction {name!r}. {suggestion(name, known)}")

    def _sizes(self, species: str, room: float | str) -> list[float]:
        """The room that each of a species' variants takes."""
        if isinstance(room, str):
            return self._inputs[room].extremes()[0].tolist()
        return [room] * math.prod(self._declared.shape_of(species))


def _within(slots: slice | Ints, chosen: slice) -> slice | Ints:
    if isinstance(slots, slice):
        return slice(slots.start + (chosen.start or 0), slots.stop, chosen.step)
    return slots[chosen]
