"""Runs as plain values and back."""

import dataclasses
from typing import Any

from crnflow.io._saving.models import pack_input, pack_model, unpack_input, unpack_model, unpack_options
from crnflow.model import declaration
from crnflow.solvers import Average, EventMemory, Run, RunContents, State, Waiting

_INPUTS = ("parameters", "settable")  # the fields of a state that hold inputs


def pack_run(run: Run) -> dict[str, Any]:
    contents = run._contents()
    return {
        "model": pack_model(contents.declared),
        "inputs": {key: pack_input(each) for key, each in contents.inputs.items()},
        "times": run.times,
        "options": dataclasses.asdict(contents.options),
        "backend": run.backend,
        "direction": contents.direction,
        "outputs": [
            [getattr(key, "name", key), isinstance(key, Average), values]
            for key, values in contents.outputs.items()
        ],
        "resumed": _pack_state(contents.resumed),
        "end": _pack_state(contents.end),
        "firings": contents.firings,
    }


def unpack_run(packed: dict[str, Any]) -> Run:
    contents = RunContents(
        declaration(unpack_model(packed["model"])),
        {key: unpack_input(each) for key, each in packed["inputs"].items()},
        unpack_options(packed["options"]),
        packed["direction"],
        {Average(name) if averaged else name: values for name, averaged, values in packed["outputs"]},
        _unpack_state(packed.get("resumed")),
        _unpack_state(packed.get("end")),
        packed.get("firings"),
    )
    return Run._restored(contents, packed["times"], packed["backend"])


def _pack_state(state: State | None) -> dict[str, Any] | None:
    if state is None:
        return None
    inputs = {
        kind: {key: pack_input(given) for key, given in getattr(state, kind).items()} for kind in _INPUTS
    }
    return vars(state) | inputs


def _unpack_state(packed: dict[str, Any] | None) -> State | None:
    if packed is None:
        return None
    inputs: dict[str, Any] = {
        kind: {key: unpack_input(given) for key, given in packed[kind].items()} for kind in _INPUTS
    }
    memories = tuple(
        EventMemory(holds, tuple(Waiting(*entry) for entry in waiting))
        for holds, waiting in packed["memories"]
    )
    return dataclasses.replace(State(**packed), **inputs, memories=memories)
