"""The types that a routine's arguments and records may have, and how each lies in memory, in words of 8 bytes."""

import dataclasses
import functools
import typing
from typing import Annotated, Any, NamedTuple, Protocol

from crnflow._arrays import Floats, Ints
from crnflow.codegen.ir.expressions import FLOAT, INT, POINTER
from crnflow.codegen.ir.statements import CASES, LANES

#: Arrays of two dimensions whose rows are contiguous.
Rows = Annotated[Floats, "rows"]
IntRows = Annotated[Ints, "rows"]
#: Rows whose length is a multiple of ``LANES``, which halves the code of a loop over one.
VectorRows = Annotated[Floats, "rows of vectors"]
#: Rows whose length is a multiple of ``CASES``.
LaneRows = Annotated[Floats, "rows of lanes"]

#: True in the compiled copy of a routine. What only runs when it is false may be any Python.
COMPILED = False


class Kernel(Protocol):
    """A model's generated function. Compiled code finds it by a table that starts with its address."""

    def __call__(self, *arguments: Any) -> float: ...


class Type(NamedTuple):
    form: str  # "scalar", "vector", "rows", "kernel" or "record"
    of: Any  # the kind of its numbers, or the record's class
    whole: int = 0  # if its length is known to be a multiple of some vector's, that vector's

    @property
    def words(self) -> tuple[str, ...]:
        """An array is its address and its shape, and then the distance between its rows."""
        sizes = {"vector": 1, "rows": 3}.get(self.form, 0)
        return (self.of,) if self.form == "scalar" else (POINTER, *[INT] * sizes)


_TYPES = {
    float: Type("scalar", FLOAT), int: Type("scalar", INT), bool: Type("scalar", INT), Floats: Type("vector", FLOAT),
    Ints: Type("vector", INT), Rows: Type("rows", FLOAT), IntRows: Type("rows", INT), Kernel: Type("kernel", None),
    VectorRows: Type("rows", FLOAT, whole=LANES), LaneRows: Type("rows", FLOAT, whole=CASES),
}  # fmt: skip


@functools.cache
def types_of(owner: Any) -> dict[str, Type]:
    """Those of a dataclass's fields, or of a function's arguments and its "return". Compiled code sees no others."""
    hints = typing.get_type_hints(owner, include_extras=True).items()
    seen = ((name, hint) for name, hint in hints if hint in _TYPES or dataclasses.is_dataclass(hint))
    return {name: _TYPES.get(hint) or Type("record", hint) for name, hint in seen}


def copy_numbers(target: Any, source: Any) -> None:
    """In a routine, gives a record the numbers of another. Its arrays stay its own."""
    for name, kind in types_of(target.__class__).items():
        if kind.form == "scalar":
            setattr(target, name, getattr(source, name))
