"""Runs as plain values and back."""

import dataclasses
from typing import Any

from crnflow.io._saving.models import pack_input, pack_model, unpack_input, unpack_model, unpack_options
from crnflow.model import declaration
from crnflow.solvers import Average, Run, RunContents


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
    }


def unpack_run(packed: dict[str, Any]) -> Run:
    contents = RunContents(
        declaration(unpack_model(packed["model"])),
        {key: unpack_input(each) for key, each in packed["inputs"].items()},
        unpack_options(packed["options"]),
        packed["direction"],
        {Average(name) if averaged else name: values for name, averaged, values in packed["outputs"]},
    )
    return Run._restored(contents, packed["times"], packed["backend"])
