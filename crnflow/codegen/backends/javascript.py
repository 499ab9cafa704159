"""The intermediate form as JavaScript, for pages that run without Python."""

from collections.abc import Sequence

from crnflow.codegen.ir.expressions import FUNCTIONS, Node
from crnflow.codegen.ir.statements import Assign, Function, Loop, MemoryStore, Return, Statement

_FORMS = {name: f"Math.{name}({{}})" for name in FUNCTIONS} | {
    "fabs": "Math.abs({})", "tgamma": "factorial({} - 1)", "pow": "Math.pow({}, {})", "min": "Math.min({}, {})",
    "max": "Math.max({}, {})", "neg": "-{}", "not": "!{}", "|": "{} || {}", "select": "{} ? {} : {}",
    "named": "{}", "positive": "Math.max({}, 0)",
}  # fmt: skip
_FACTORIAL = (
    "const factorial = (n) => (n > 171 ? Infinity : n >= 1 ? n * factorial(n - 1) : n >= 0 ? 1 : NaN);"
)


def javascript_source(*functions: Function) -> str:
    """Those of loops, stores and sums. A pointer is an array, and no name of a user's appears."""
    return "\n".join([_FACTORIAL, *(_ScriptPrinter().function(function) for function in functions)])


class _ScriptPrinter:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self._known: dict[Node, str] = {}
        self._variables: dict[str, None] = {}

    def function(self, function: Function) -> str:
        self._block(function.body, {})
        opening = (
            f"function {function.name}({', '.join(argument.data for argument in function.arguments)}) {{"
        )
        return "\n".join([opening, *(f"let {name} = 0;" for name in self._variables), *self._lines, "}"])

    def _block(self, body: Sequence[Statement], known: dict[Node, str]) -> None:
        outer, self._known = self._known, self._known | known
        for statement in body:
            match statement:
                case MemoryStore(pointer, at, value, adds):
                    self._lines.append(
                        f"{self._element(pointer, at)} {'+=' if adds else '='} {self._value(value)};"
                    )
                case Assign(variable, value, "+"):
                    self._lines.append(f"{self._value(variable)} += {self._value(value)};")
                case Loop(counter, start, stop, inner):
                    name = counter.data
                    first, last = self._value(start), self._value(stop)
                    self._lines.append(f"for (let {name} = {first}; {name} < {last}; {name}++) {{")
                    self._block(inner, {counter: name})
                    self._lines.append("}")
                case Return(value):
                    self._lines.append(f"return {self._value(value)};")
                case _:
                    raise TypeError(statement)
        self._known = outer

    def _element(self, pointer: Node, at: Node) -> str:
        index = self._value(at)
        while pointer.op == "offset":
            pointer, index = pointer.args[0], f"{self._value(pointer.args[1])} + {index}"
        return f"{self._value(pointer)}[{index}]"

    def _value(self, node: Node) -> str:
        if node.op == "constant":
            text = repr(node.data).lower().replace("inf", "Infinity").replace("nan", "NaN")
            return f"({text})" if text.startswith("-") else text
        if node.op in ("variable", "lag"):
            self._variables[node.data] = None
        if node.op in ("variable", "argument"):
            return node.data
        if node not in self._known:
            parts = [] if node.op == "load" else [*map(self._value, node.args)]
            form = node.data if node.op == "lag" else _FORMS.get(node.op, f"{{}} {node.op} {{}}")
            text = self._element(*node.args) if node.op == "load" else form.format(*parts)
            name = self._known[node] = f"x{len(self._lines)}"
            self._lines.append(f"const {name} = {text};")
            if node.op == "lag":
                self._lines.append(f"{node.data} = {parts[0]};")
        return self._known[node]
