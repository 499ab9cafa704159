"""The intermediate form as NumPy functions, in which a loop is whole-array statements."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow.codegen.backends.names import Names, safe_comment
from crnflow.codegen.ir.expressions import COMPARISONS, FUNCTIONS, Node, walk
from crnflow.codegen.ir.statements import Loop, Store
from crnflow.codegen.lower.step import Array, stores_of

_CALLS = {name: f"np.{'arc' + name[1:] if name[0] == 'a' else name}" for name in FUNCTIONS} | {
    "fabs": "np.abs", "tgamma": "special.gamma", "pow": "np.power", "min": "np.minimum", "max": "np.maximum",
    "select": "np.where", "&": "np.logical_and", "|": "np.logical_or", "not": "np.logical_not",
}  # fmt: skip
_SUM, _PRODUCT, _SIGNED, _ATOM = range(1, 5)
_BINDING = dict.fromkeys(COMPARISONS, 0) | {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_ORDER = ("state", "out", "values", "graph", "state_d", "values_d", "rates", "limits", "result")
_LONGEST = 70  # characters of a part that stays within its line

RESERVED = ("np", "special", "t", "dt", "node_count")


@dataclass(frozen=True)
class Printed:
    """A function of ``reads``, which are arrays or the names of arguments, that returns ``writes``."""

    name: str
    lines: list[str]
    reads: dict[Array | str, str]
    writes: dict[Array, str]

    def text(self, summary: str = "") -> str:
        opening = [
            f"def {self.name}({', '.join(self.reads.values())}):",
            *[f'"""{summary}"""'] * bool(summary),
        ]
        results = ", ".join(self.writes.values()) or "()"
        return "\n    ".join([*opening, *self.lines, f"return {results}"]) + "\n"


def numpy_module(*functions: str) -> str:
    imports = [
        "import numpy as np",
        *["from scipy import special"] * any("special." in each for each in functions),
    ]
    return "\n\n".join(["\n".join([*imports, ""]), *functions])


def defined(function: str, name: str) -> Callable[..., Any]:
    module: dict[str, Any] = {}
    exec(numpy_module(function), module)
    return np.errstate(all="ignore")(module[name])  # a branch that is not taken may divide by zero


def numpy_function(name: str, loops: Sequence[Loop], reserved: Iterable[str] = ()) -> Printed:
    """A per-site array has a number for each of its block's sites, and a result is what is stored or added."""
    printer = _Printer(
        Names([*RESERVED, *reserved]), [store.value for loop in loops for store in stores_of(loop)]
    )
    for loop in loops:
        printer.lines += [f"# {safe_comment(each)}" for each in loop.comments]
        for store in stores_of(loop):
            printer.store(store, loop.counter)
    return printer.result(name)


def numpy_expressions(expressions: Sequence[Node], arguments: Iterable[Node]) -> str:
    """The function ``evaluate``."""
    printer = _Printer(Names(RESERVED), expressions)
    results = "".join(f"{printer.text(each)}, " for each in expressions)
    return "\n    ".join(
        [
            f"def evaluate({', '.join(each.data for each in arguments)}):",
            *printer.lines,
            f"return {results}\n",
        ]
    )


def _rank(read: Array | str) -> tuple[object, ...]:
    """Arguments and results go by their kind, and then as they were declared."""
    if isinstance(read, str):
        return len(_ORDER), read != "t", read
    return (
        _ORDER.index(read.buffer),
        read.holds == "per_volume",
        read.holds != "scalar",
        read.block,
        read.number,
    )


class _Printer:
    def __init__(self, names: Names, roots: Sequence[Node]) -> None:
        self.lines: list[str] = []
        self._names = names
        self._uses = Counter([*roots, *(each for node in walk(roots) for each in node.args)])
        self._known: dict[Node, tuple[str, int]] = {}
        self._reads: dict[Array | str, str] = {}
        self._writes: dict[Array, str] = {}

    def result(self, name: str) -> Printed:
        reads = {read: self._reads[read] for read in sorted(self._reads, key=_rank)}
        return Printed(
            name, self.lines, reads, {array: self._writes[array] for array in sorted(self._writes, key=_rank)}
        )

    def store(self, store: Store, counter: Node) -> None:
        array, value = store.pointer.data, self.text(store.value)
        name, again = self._names(array, array.name), array in self._writes
        self._writes[array] = name
        if array.holds == "scalar":
            self.lines.append(f"{name} {'+' * again}= np.sum({value})")
        elif store.at is not counter:
            self.lines.append(f"np.add.at({name}, {self.text(store.at)}, {value})")
        elif array.holds != "species":
            self.lines.append(f"{name} = {value}")
        elif any(each.op == "load" and each.args[1] is counter for each in walk([store.value])):
            self.lines.append(
                f"{name} = {value}{'.copy()' * value.isidentifier()}"
            )  # the sites will add to it
        else:
            self.lines.append(
                f"{name} = np.full({self._reads.setdefault('node_count', 'node_count')}, {value})"
            )

    def text(self, node: Node, binding: int = 0) -> str:
        if node not in self._known:
            text, strength = self._printed(node)
            if node.op == "named" or (
                node.args and node.op != "load" and (self._uses[node] > 1 or len(text) > _LONGEST)
            ):
                name = self._names(node, node.data if node.op == "named" else "part")
                self.lines.append(f"{name} = {text}")
                text, strength = name, _ATOM
            self._known[node] = text, strength
        text, strength = self._known[node]
        return text if strength >= binding else f"({text})"

    def _printed(self, node: Node) -> tuple[str, int]:
        op, args = node.op, node.args
        if op == "constant":
            return repr(node.data) if math.isfinite(node.data) else repr(node.data).replace(
                "inf", "np.inf"
            ).replace("nan", "np.nan"), _SIGNED
        if op == "argument":
            return self._reads.setdefault(node.data, node.data), _ATOM
        if op == "load":
            return self._read(args[0].data) + (
                f"[{self.text(args[1])}]" if args[1].op == "load" else ""
            ), _ATOM
        if op == "named":
            return self.text(args[0]), 0
        if op == "positive":
            return f"np.maximum({self.text(args[0])}, 0.0)", _ATOM
        if op == "neg":
            return f"-{self.text(args[0], _PRODUCT)}", _PRODUCT
        if op in _BINDING:
            return (
                f"{self.text(args[0], max(_SUM, _BINDING[op]))} {op} {self.text(args[1], _BINDING[op] + 1)}",
                _BINDING[op],
            )
        return f"{_CALLS[op]}({', '.join(map(self.text, args))})", _ATOM

    def _read(self, array: Array) -> str:
        return self._reads.setdefault(array, self._names(array, array.name))
