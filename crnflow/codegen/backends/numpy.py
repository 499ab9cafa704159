"""Expressions of the intermediate form as NumPy code."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from crnflow.codegen.backends.names import Names
from crnflow.codegen.ir.expressions import COMPARISONS, FUNCTIONS, Node, walk

_CALLS = {name: f"np.{'arc' + name[1:] if name[0] == 'a' else name}" for name in FUNCTIONS} | {
    "fabs": "np.abs", "tgamma": "special.gamma", "pow": "np.power", "min": "np.minimum", "max": "np.maximum",
    "select": "np.where", "&": "np.logical_and", "|": "np.logical_or", "not": "np.logical_not",
}  # fmt: skip
_SUM, _PRODUCT, _SIGNED, _ATOM = range(1, 5)
_BINDING = dict.fromkeys(COMPARISONS, 0) | {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_LONGEST = 70  # characters of a part that stays within its line

RESERVED = ("np", "special", "t", "dt", "node_count", "edge_count")


def numpy_module(*functions: str) -> str:
    imports = "import numpy as np\n"
    if any("special." in function for function in functions):
        imports += "from scipy import special\n"
    return "\n\n".join([imports, *functions])


def defined(function: str, name: str) -> Callable[..., Any]:
    module: dict[str, Any] = {}
    exec(numpy_module(function), module)
    return np.errstate(all="ignore")(module[name])  # a branch that is not taken may divide by zero


def numpy_expressions(expressions: Sequence[Node], arguments: Iterable[Node]) -> str:
    """The function ``evaluate``."""
    names = [argument.data for argument in arguments]
    printer = ExpressionPrinter(Names([*RESERVED, *names, "evaluate"]), expressions, lambda leaf: leaf.data)
    results = "".join(f"{printer.text(expression)}, " for expression in expressions)
    return "\n    ".join([f"def evaluate({', '.join(names)}):", *printer.lines, f"return {results}\n"])


class ExpressionPrinter:
    """A part that is named, shared or long gets one of the ``lines``. ``leaf`` prints reads and arguments."""

    def __init__(self, names: Names, roots: Sequence[Node], leaf: Callable[[Node], str]) -> None:
        self.lines: list[str] = []
        self._names, self._leaf = names, leaf
        self._uses = Counter([*roots, *(part for node in walk(roots) for part in node.args)])
        self._known: dict[Node, tuple[str, int]] = {}

    def text(self, node: Node, binding: int = 0) -> str:
        if node not in self._known:
            text, strength = self._printed(node)
            if node.op == "named" or (node.args and (self._uses[node] > 1 or len(text) > _LONGEST)):
                name = self._names(node, node.data if node.op == "named" else "part")
                self.lines.append(f"{name} = {text}")
                text, strength = name, _ATOM
            self._known[node] = text, strength
        text, strength = self._known[node]
        return text if strength >= binding else f"({text})"

    def _printed(self, node: Node) -> tuple[str, int]:
        op, args = node.op, node.args
        if op == "constant":
            return repr(node.data).replace("inf", "np.inf").replace("nan", "np.nan"), _SIGNED
        if op in ("argument", "read"):
            return self._leaf(node), _ATOM
        if op == "named":
            return self.text(args[0]), 0
        if op == "positive":
            return f"np.maximum({self.text(args[0])}, 0.0)", _ATOM
        if op == "neg":
            return f"-{self.text(args[0], _PRODUCT)}", _PRODUCT
        if op in _BINDING:
            left, right = self.text(args[0], max(_SUM, _BINDING[op])), self.text(args[1], _BINDING[op] + 1)
            return f"{left} {op} {right}", _BINDING[op]
        return f"{_CALLS[op]}({', '.join(map(self.text, args))})", _ATOM
