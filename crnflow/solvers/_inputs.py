"""A model's own values, with those of one call laid over them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from crnflow._arrays import Floats, finite_array
from crnflow.errors import ModelError, suggestion
from crnflow.model import VOLUME, Declaration, Input, read_by_own_keys, read_input

Inputs = dict[Hashable, Input]


def gather_inputs(declared: Declaration, initial: Any, parameters: Any, inherited: Any = None) -> Inputs:
    """Initial values by species, parameters by name and clamps by (species, node).

    The ``inherited`` parameters and clamps, of an earlier run, take the place of the model's where they fit it.
    """
    inputs: Inputs = {VOLUME: declared.parameter(VOLUME)}
    starts = declared.initial_values
    for group in (starts, declared.parameters, declared.clamps):
        inputs.update(group.items())
    for key, given in (inherited or {}).items():
        if key in inputs and (given.on, len(given.positions)) == (inputs[key].on, len(inputs[key].positions)):
            inputs[key] = given
    for name, value in _items(initial, "initial"):
        if name in declared.free_spaces:
            raise ModelError(f"{name!r} is free space, which follows from its occupants. Give those instead.")
        if name in declared.expressions:
            raise _is_expression(declared, name)
        if name not in starts:
            raise ModelError(f"Unknown species {name!r} in the initial state. {suggestion(name, starts)}")
        inputs[name] = _read(declared, name, value, inputs[name], f"the initial value of {name!r}", 0.0)
    for key, value in _items(parameters, "parameters"):
        refuse_fixed(declared, [key])
        if key in declared.expressions:
            raise _is_expression(declared, key)
        if key not in declared.parameters and key not in declared.clamps and key not in declared.settable:
            raise ModelError(f"Unknown parameter {key!r}. {suggestion(key, declared.parameters)}")
        name = key[0] if isinstance(key, tuple) else key
        inputs[key] = _read(declared, name, value, inputs[key], f"parameter {key!r}", None)
    for name in (*starts, *declared.capacities):
        if inputs[name].varying:
            raise ModelError(f"{name!r} cannot be a TimeSeries: it is an initial value or a capacity.")
    return inputs


def split_inputs(declared: Declaration, inputs: Inputs) -> tuple[Inputs, Inputs]:
    """As the ``initial`` and the ``parameters`` of another run."""
    initial: Inputs = {name: inputs[name] for name in declared.initial_values}
    return initial, {
        key: given for key, given in inputs.items() if key not in initial and key not in declared.fixed
    }


def _is_expression(declared: Declaration, name: str) -> ModelError:
    return ModelError(
        f"{name!r} is the expression {declared.expressions[name].rate}. Set what it reads instead."
    )


def refuse_fixed(declared: Declaration, keys: Iterable[Hashable]) -> None:
    for key in declared.fixed.intersection(keys) - {VOLUME}:
        raise ModelError(
            f"{key!r} is the room that occupants take of a free space, which is fixed when that is declared."
        )


def _read(declared: Declaration, name: str, value: Any, own: Input, what: str, default: Any) -> Input:
    if name in declared.own_keys and isinstance(value, Mapping):
        shape = (len(declared.nodes_of(name)), *own.over)
        values = own.by_key() | dict(value)
        return read_by_own_keys(values, declared.own_keys[name], shape, what, own.numbers[-1])
    support = declared.supports.get(name)
    return read_input(value, own.on, declared.compartments, what, default, declared.axes_of(name), support)


def read_times(times: Any) -> Floats:
    """The last may be infinite, for a steady state."""
    rests = _ends_at_infinity(times)
    array = finite_array(times[:-1] if rests else times, "the times")
    array = np.append(array, np.inf) if rests else array
    if array.ndim != 1 or not array.size:
        raise ModelError("The times must be a list of one or more numbers, such as np.linspace(0, 10, 101).")
    if (backward := (array[1:] <= array[:-1]).nonzero()[0]).size:
        earlier, later = array[backward[0] : backward[0] + 2]
        raise ModelError(f"The times must increase, but {later:g} follows {earlier:g}.")
    return array


def _ends_at_infinity(times: Any) -> bool:
    try:
        return len(times) > 1 and bool(np.asarray(times)[-1] == np.inf)
    except (TypeError, ValueError):
        return False


def _items(mapping: Any, what: str) -> Any:
    if mapping is not None and not isinstance(mapping, Mapping):
        cure = " Go on from one of its runs, such as runs[0]." if hasattr(mapping, "cases") else ""
        raise ModelError(
            f"'{what}' must be a dict from names to values, not a {type(mapping).__name__}.{cure}"
        )
    return () if mapping is None else mapping.items()
