"""The intermediate form as LLVM's assembly text."""

import struct
from collections.abc import Sequence

from crnflow.codegen.ir.expressions import BOOL, FLOAT, FUNCTIONS, INT, POINTER, Node
from crnflow.codegen.ir.nests import ARGUMENTS
from crnflow.codegen.ir.statements import (
    LANES,
    Assign,
    Break,
    Function,
    If,
    Loop,
    MemoryStore,
    Prefetch,
    Repeat,
    Return,
    Statement,
)

_INTRINSICS = ("sqrt", "fabs", "floor", "ceil")
#: What printed code may call in the C library. A processor without an instruction to round needs those too.
LIBRARY = (*FUNCTIONS, "pow")

_TYPES = {FLOAT: "double", INT: "i64", BOOL: "i1", POINTER: "ptr"}
_ZEROS = {FLOAT: "0.0", INT: "0", BOOL: "false", POINTER: "null"}
_ON_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_FLOATS |= {"<": "fcmp olt", "<=": "fcmp ole", ">": "fcmp ogt", ">=": "fcmp oge"}
_ON_FLOATS |= {"==": "fcmp oeq", "!=": "fcmp une"}
_ON_INTS = {"+": "add", "-": "sub", "*": "mul", "//": "sdiv", "%": "srem"}
_ON_INTS |= {"&": "and", "|": "or", "^": "xor", "<<": "shl", ">>": "lshr"}
_ON_INTS |= {"<": "icmp slt", "<=": "icmp sle", ">": "icmp sgt", ">=": "icmp sge"}
_ON_INTS |= {"==": "icmp eq", "!=": "icmp ne"}
_CONVERSIONS = {(INT, FLOAT): "sitofp", (BOOL, FLOAT): "uitofp", (BOOL, INT): "zext", (FLOAT, INT): "fptosi"}
_ATTRIBUTES = 'nounwind "no-builtins"'  # or LLVM would call parts of the C library that we have not loaded
_MOST_INLINED = 160  # lines
# Whatever decays ends among the numbers below 2e-308, on which these processors are up to a hundred times slower.
_FLUSHING = """\
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define {kind} @entry({arguments}) nounwind {{
%before = alloca i32
%during = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %before)
%mode = load i32, ptr %before
%flushing = or i32 %mode, 32832
store i32 %flushing, ptr %during
call void @llvm.x86.sse.ldmxcsr(ptr %during)
%result = call {kind} @flushed({arguments})
call void @llvm.x86.sse.ldmxcsr(ptr %before)
ret {kind} %result
}}"""

#: A register or a number, and whether it differs between a vector loop's lanes. An index is that of the first lane.
_Value = tuple[str, bool]


def llvm_source(function: Function, flushing: bool = False) -> str:
    """A module that exports the function as ``entry``. On x86, ``flushing`` has it treat subnormal numbers as zero."""
    parts: dict[object, str] = {}
    printer = _CasesPrinter(parts, function.cases) if function.cases else _AssemblyPrinter(parts)
    entry = printer.function(function, "flushed" if flushing else "entry", "internal " if flushing else "")
    wrapper = _FLUSHING.format(kind=_TYPES[function.result], arguments=_arguments(function))
    return "\n".join([*parts.values(), entry, wrapper if flushing else "", "!0 = !{}", ""])


def _arguments(function: Function) -> str:
    return ", ".join(f"{_TYPES[argument.kind]} %{argument.data}" for argument in function.arguments)


class _AssemblyPrinter:
    def __init__(self, module: dict[object, str]) -> None:
        self._module = module
        self._lines: list[str] = []
        self._slots: dict[str, str] = {}  # the type of each variable
        self._known: dict[object, _Value] = {}  # by node, and by instruction so that equal ones are shared
        self._exits: list[str] = []
        self._vector, self._lanes = False, LANES

    @property
    def _vectors(self) -> dict[str, str]:
        return {FLOAT: f"<{self._lanes} x double>", BOOL: f"<{self._lanes} x i1>"}

    def function(self, function: Function, name: str, linkage: str) -> str:
        self._block(function.body)
        kind = _TYPES[function.result]
        slots = [
            f"{at} = alloca {of}\nstore {of} zeroinitializer, ptr {at}" for at, of in self._slots.items()
        ]
        inlined = " alwaysinline" if linkage and len(self._lines) <= _MOST_INLINED else ""
        inlined = " noinline" if name == "flushed" else inlined
        opening = f"define {linkage}{kind} @{name}({_arguments(function)}) {_ATTRIBUTES}{inlined} {{"
        return "\n".join([opening, *slots, *self._lines, f"ret {kind} {_ZEROS[function.result]}", "}"])

    def _block(self, body: Sequence[Statement], known: dict[object, _Value] | None = None) -> None:
        outer, self._known = self._known, self._known | (known or {})
        for statement in body if self._vector else ():  # all loads first, so that none waits for a store
            if isinstance(statement, MemoryStore | Assign):
                self._value(statement.value)
        for statement in body:
            match statement:
                case MemoryStore(pointer, at, value, adds):
                    place, vector = self._address(pointer, at)
                    self._write(place, value, vector, "+" if adds else "")
                case Assign(variable, value, by):
                    self._write(self._slot(variable, self._vector), value, self._vector, by)
                case Prefetch(pointer, at):
                    self._module["prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
                    place = self._address(pointer, at)[0]
                    self._lines.append(f"call void @llvm.prefetch.p0(ptr {place}, i32 0, i32 3, i32 1)")
                case Loop():
                    self._loop(statement)
                case If(condition, chosen, otherwise):
                    test, label = self._value(condition)[0], self._label()
                    self._lines.append(f"br i1 {test}, label %{label}.then, label %{label}.else")
                    self._lines.append(f"{label}.then:")
                    self._block(chosen)
                    self._lines.append(f"br label %{label}.end\n{label}.else:")
                    self._block(otherwise)
                    self._lines.append(f"br label %{label}.end\n{label}.end:")
                case Repeat(inner):
                    self._exits.append(label := self._label())
                    self._lines.append(f"br label %{label}\n{label}:")
                    self._block(inner)
                    self._lines.append(f"br label %{label}\n{self._exits.pop()}.end:")
                case Break():
                    self._lines.append(f"br label %{self._exits[-1]}.end\n{self._label()}:")
                case Return(value):
                    self._lines.append(f"ret {self._returned(value)}\n{self._label()}:")
        self._known = outer

    def _returned(self, node: Node) -> str:
        return self._typed(node)

    def _loop(self, loop: Loop) -> None:
        start, stop, label = self._value(loop.start)[0], self._value(loop.stop)[0], self._label()
        self._lines.append(
            f"%{label}.any = icmp slt i64 {start}, {stop}\nbr i1 %{label}.any, label %{label}.enter, label %{label}.end\n"
            f"{label}.enter:\nbr label %{label}\n{label}:\n"
            f"%{label}.at = phi i64 [{start}, %{label}.enter], [%{label}.next, %{label}.again]"
        )
        self._exits.append(label)
        self._round(loop, f"%{label}.at")
        self._lines.append(
            f"br label %{label}.again\n{label}.again:\n"
            f"%{label}.next = add nsw i64 %{label}.at, {self._lanes if loop.vector else 1}\n"
            f"%{label}.more = icmp slt i64 %{label}.next, {stop}\nbr i1 %{label}.more, label %{label}, label %{label}.end\n"
            f"{self._exits.pop()}.end:"
        )
        for statement in loop.body:
            if loop.vector and isinstance(statement, Assign):
                self._reduce_lanes(statement)

    def _round(self, loop: Loop, counter: str) -> None:
        self._vector, self._lanes = loop.vector, loop.lanes
        self._block(loop.body, {loop.counter: (counter, loop.vector)})
        self._vector = False

    def _reduce_lanes(self, assign: Assign) -> None:
        vector, lanes = self._vectors[FLOAT], self._slot(assign.variable, True)
        slot = self._slot(assign.variable, False)
        parts, value = self._fresh(f"load {vector}, ptr {lanes}"), self._fresh(f"load double, ptr {slot}")
        for lane in range(self._lanes):
            part = self._fresh(f"extractelement {vector} {parts}, i32 {lane}")
            value = self._operation(Node(assign.by, (assign.value,)), "double", [value, part], False)
        self._lines.append(f"store double {value}, ptr {slot}\nstore {vector} zeroinitializer, ptr {lanes}")

    def _write(self, place: str, node: Node, vector: bool, by: str) -> None:
        kind, value = self._typed(node, vector).rsplit(" ", 1)
        if by:
            before = self._fresh(f"load {kind}, ptr {place}, align 8")
            value = self._operation(Node(by, (node,)), kind, [value, before], vector)
        self._lines.append(f"store {kind} {value}, ptr {place}{'' if node.kind == BOOL else ', align 8'}")

    def _value(self, node: Node) -> _Value:
        if (value := self._known.get(node)) is not None:
            return value
        if node.op == "variable":
            return self._fresh(f"load {_TYPES[node.kind]}, ptr {self._slot(node, False)}"), False
        is_leaf = not node.args and node.op != "call"
        value = self._known[node] = (self._leaf(node), False) if is_leaf else self._worked_out(node)
        return value

    def _leaf(self, node: Node) -> str:
        if node.op == "argument":
            return f"%{node.data}"
        if node.op == "table":
            name = f"@table.{len(self._module)}"
            numbers = ", ".join(f"double {_number(number)}" for number in node.data)
            definition = f"{name} = private constant [{len(node.data)} x double] [{numbers}]"
            return self._module.setdefault(node.data, definition).split(" ", 1)[0]
        if node.kind == FLOAT:
            return _number(node.data)
        return str(node.data).lower() if node.kind == BOOL else str((node.data + 2**63) % 2**64 - 2**63)

    def _worked_out(self, node: Node) -> _Value:
        op, args = node.op, node.args
        if op in ("load", "offset"):
            place, varies = self._address(*args)
            if op == "offset":
                return place, varies
            text = f"load {(self._vectors if varies else _TYPES)[node.kind]}, ptr {place}"
            if self._vector:
                text += ", align 8"
            return self._shared(text + ", !invariant.load !0") if node.data else self._fresh(text), varies
        if op == "named":
            return self._value(args[0])
        if op == "call":
            return self._called(node), False
        values = [*map(self._value, args)]
        varies = self._vector and (op == "lag" or any(value[1] for value in values))
        vector = varies and node.kind in self._vectors
        types = self._vectors if vector else _TYPES
        pairs = zip(values, args, strict=True)
        names = [self._spread(value, part.kind) if vector else value[0] for value, part in pairs]
        return self._operation(node, types[args[-1].kind], names, vector), varies

    def _operation(self, node: Node, kind: str, names: list[str], vector: bool) -> str:
        op, first, last, floats = node.op, names[0], names[-1], node.args[0].kind == FLOAT
        if instruction := (_ON_FLOATS if floats else _ON_INTS).get(op):
            return self._shared(f"{instruction} {kind} {first}, {last}")
        truth = self._vectors[BOOL] if vector else "i1"
        if op == "select":
            return self._shared(f"select {truth} {first}, {kind} {names[1]}, {kind} {last}")
        if op == "positive":
            negative = self._shared(f"fcmp olt {kind} {first}, zeroinitializer")
            return self._shared(f"select {truth} {negative}, {kind} zeroinitializer, {kind} {first}")
        if op == "neg":
            return self._shared(f"fneg {kind} {first}" if floats else f"sub {kind} 0, {first}")
        if op == "not":
            return self._shared(f"icmp eq {kind} {first}, zeroinitializer")
        if op == "convert":
            target = (self._vectors if vector else _TYPES)[node.kind]
            return self._shared(f"{_CONVERSIONS[node.args[0].kind, node.kind]} {kind} {first} to {target}")
        if op in ("min", "max"):
            test = (_ON_FLOATS if floats else _ON_INTS)["<" if op == "min" else ">"]
            wins = self._shared(f"{test} {kind} {first}, {last}")
            chosen = self._shared(f"select {truth} {wins}, {kind} {first}, {kind} {last}")
            if not floats:
                return chosen
            missing = self._shared(f"fcmp uno {kind} {first}, {first}")  # a NaN must not be dropped
            return self._shared(f"select {truth} {missing}, {kind} {first}, {kind} {chosen}")
        if op == "lag":
            slot = self._slot(node, True)
            before = self._fresh(f"load {kind}, ptr {slot}")
            lanes = ", ".join(f"i32 {self._lanes - 1 + n}" for n in range(self._lanes))
            self._lines.append(f"store {kind} {first}, ptr {slot}")
            return self._fresh(
                f"shufflevector {kind} {before}, {kind} {first}, <{self._lanes} x i32> <{lanes}>"
            )
        if op in _INTRINSICS:
            return self._call(f"llvm.{op}.{f'v{self._lanes}' if vector else ''}f64", kind, f"{kind} {first}")
        if not vector:
            return self._call(op, kind, *(f"double {name}" for name in names))
        result = "poison"
        for lane in range(self._lanes):
            parts = [f"double {self._shared(f'extractelement {kind} {name}, i32 {lane}')}" for name in names]
            value = self._call(op, "double", *parts)
            result = self._shared(f"insertelement {kind} {result}, double {value}, i32 {lane}")
        return result

    def _called(self, node: Node) -> str:
        arguments = [*map(self._typed, node.args)]
        if node.data is None:
            target = arguments.pop(0).split()[1]
        else:
            if node.data not in self._module:
                self._module[node.data] = ""
                name = f"{node.data.name}.{len(self._module)}"
                self._module[node.data] = _AssemblyPrinter(self._module).function(
                    node.data, name, "internal "
                )
            target = self._module[node.data].split("(", 1)[0].split()[-1]
        return self._fresh(f"call {_TYPES[node.kind]} {target}({', '.join(arguments)})")

    def _call(self, name: str, kind: str, *arguments: str) -> str:
        """Of a function without effects."""
        types = ", ".join(argument.rsplit(" ", 1)[0] for argument in arguments)
        self._module[name] = f"declare {kind} @{name}({types}) nounwind willreturn memory(none)"
        return self._shared(f"call {kind} @{name}({', '.join(arguments)})")

    def _address(self, pointer: Node, at: Node) -> _Value:
        base, (index, varies) = self._value(pointer)[0], self._value(at)
        return base if index == "0" else self._shared(f"getelementptr i64, ptr {base}, i64 {index}"), varies

    def _typed(self, node: Node, vector: bool = False) -> str:
        value = self._value(node)
        if vector:
            return f"{self._vectors[node.kind]} {self._spread(value, node.kind)}"
        return f"{_TYPES[node.kind]} {value[0]}"

    def _spread(self, value: _Value, kind: str) -> str:
        if value[1]:
            return value[0]
        vector = self._vectors[kind]
        first = self._shared(f"insertelement {vector} poison, {_TYPES[kind]} {value[0]}, i32 0")
        zeros = f"<{self._lanes} x i32> zeroinitializer"
        return self._shared(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def _slot(self, variable: Node, vector: bool) -> str:
        slot = f"%{variable.data}.{f'lanes{self._lanes}' if vector else 'slot'}"
        self._slots[slot] = (self._vectors if vector else _TYPES)[variable.kind]
        return slot

    def _shared(self, instruction: str) -> str:
        if (value := self._known.get(instruction)) is None:
            value = self._known[instruction] = self._fresh(instruction), False
        return value[0]

    def _fresh(self, instruction: str) -> str:
        register = f"%r{len(self._lines)}"
        self._lines.append(f"{register} = {instruction}")
        return register

    def _label(self) -> str:
        self._lines.append("")
        return f"b{len(self._lines)}"


class _CasesPrinter(_AssemblyPrinter):
    """A kernel with a case in each lane. All cases take one path, since a kernel chooses only by selecting.

    A value varies if it comes from a buffer of the cases. The graph's own arrays serve them all.
    """

    def __init__(self, module: dict[object, str], cases: int) -> None:
        super().__init__(module)
        self._vector, self._lanes = True, cases

    def _loop(self, loop: Loop) -> None:
        super()._loop(loop._replace(vector=False))

    def _round(self, loop: Loop, counter: str) -> None:
        self._block(loop.body, {loop.counter: (counter, False)})

    def _returned(self, node: Node) -> str:
        lanes, total = self._typed(node, True), "0.0"
        for lane in range(self._lanes):
            part = self._fresh(f"extractelement {lanes}, i32 {lane}")
            total = self._fresh(f"fadd double {total}, {part}")
        return f"double {total}"

    def _value(self, node: Node) -> _Value:
        if node.op == "variable":
            return self._fresh(f"load {self._vectors[node.kind]}, ptr {self._slot(node, True)}"), True
        if node.op == "argument" and node.data in ARGUMENTS:
            return f"%{node.data}", True
        return super()._value(node)

    def _address(self, pointer: Node, at: Node) -> _Value:
        base, varies = self._value(pointer)
        step = f"[{self._lanes} x double]" if varies else "i64"
        return self._shared(f"getelementptr {step}, ptr {base}, i64 {self._value(at)[0]}"), varies

    def _operation(self, node: Node, kind: str, names: list[str], vector: bool) -> str:
        if node.op != "lag":
            return super()._operation(node, kind, names, vector)
        before = self._fresh(f"load {kind}, ptr {self._slot(node, True)}")
        self._lines.append(f"store {kind} {names[0]}, ptr {self._slot(node, True)}")
        return before


def _number(value: float) -> str:
    """LLVM refuses a decimal that is not exact."""
    return "0x" + struct.pack(">d", value).hex()
