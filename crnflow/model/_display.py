"""Models as text and as HTML."""

import html
from collections.abc import Iterable, Sequence

import sympy

from crnflow._words import counted
from crnflow.model._algebra import truth_of
from crnflow.model._axes import Total
from crnflow.model._declaration import Declaration
from crnflow.model._inputs import Input
from crnflow.model._references import as_written

_MOST_ROWS = 40


class _AsWritten(sympy.StrPrinter):
    """In the spelling of our own expressions, where SymPy's differs."""

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return as_written(symbol.name).replace("<", "").replace(">", "")

    def _print_Total(self, total: Total) -> str:
        return f"sum({self._print(total.term)}, {total.index})"

    def _print_Piecewise(self, choice: sympy.Piecewise) -> str:
        *branches, (otherwise, _) = choice.args
        opened = "".join(f"where({self._print(test)}, {self._print(value)}, " for value, test in branches)
        return opened + self._print(otherwise) + ")" * len(branches)

    def _print_Relational(self, test: sympy.Rel) -> str:
        return f"{self._print(test.lhs)} {test.rel_op} {self._print(test.rhs)}"

    def _print_And(self, tests: sympy.And) -> str:
        parts = (self._print(test) if test.is_Relational else f"({self._print(test)})" for test in tests.args)
        return f" {type(tests).__name__.lower()} ".join(parts)

    _print_Or = _print_And

    def _print_Not(self, test: sympy.Not) -> str:
        return f"not ({self._print(test.args[0])})"

    def _print_Min(self, call: sympy.Expr) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Max = _print_Abs = _print_Min


def readable(expression: sympy.Expr) -> str:
    return _AsWritten({"full_prec": False}).doprint(expression)


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """With every cell as text, and a long table cut short."""
    lines = [_html_row("th", header), *(_html_row("td", row) for row in _shortened([*rows], len(header)))]
    return f"<table>{''.join(lines)}</table>" if len(lines) > 1 else ""


def _html_row(tag: str, cells: Sequence[object]) -> str:
    row = "".join(f'<{tag} style="text-align: left">{html.escape(str(cell))}</{tag}>' for cell in cells)
    return f"<tr>{row}</tr>"


def _abridged(items: Sequence[object]) -> str:
    return ", ".join(map(str, items if len(items) < 6 else [*items[:3], "...", items[-1]]))


def model_text(declared: Declaration) -> str:
    rows = _shortened(_reactions(declared), 3)
    reactions = [
        f"  {name}: {equation}{f', at rate {rate}' if rate else ''}" for name, equation, rate in rows
    ]
    reactions += [f"  {name}: {when}, {what}" for name, when, what in _shortened(_events(declared), 3)]
    values = [f"  {name} = {value}" for name, value in _shortened(_values(declared), 2)]
    return "\n".join([_headline(declared), *reactions, *values])


def model_html(declared: Declaration) -> str:
    tables = (
        html_table(["reaction", "equation", "rate"], _reactions(declared)),
        html_table(["event", "when", "sets"], _events(declared)),
        html_table(["name", "value"], _values(declared)),
    )
    return f"<p>{html.escape(_headline(declared))}</p>{''.join(tables)}"


def _shortened(rows: list[Sequence[object]], width: int) -> list[Sequence[object]]:
    rest = ["...", f"{len(rows) - _MOST_ROWS:,} more", ""][:width]
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_MOST_ROWS], rest]


def _headline(declared: Declaration) -> str:
    compartments, names = declared.compartments, [*declared.own_species, *declared.free_spaces]
    size = f"{counted(len(compartments.nodes), 'node')}, {counted(compartments.count('edges'), 'edge')}"
    shown = ", ".join(names if len(names) <= _MOST_ROWS else [*names[:_MOST_ROWS], "..."])
    return f"Model ({'well mixed' if compartments.well_mixed else size}) of {shown or 'no species'}"


def _reactions(declared: Declaration) -> list[Sequence[object]]:
    return [
        (name, reaction.equation, readable(reaction.rate) if row < _MOST_ROWS else "")
        for row, (name, reaction) in enumerate(declared.reactions.items())
    ]


def _events(declared: Declaration) -> list[Sequence[object]]:
    rows: list[Sequence[object]] = []
    for name, event in declared.events.items():
        holds, times = event.condition, [f"{time:g}" for time in event.times]
        test = truth_of(holds)
        when = f"at {_abridged(times)}" if times else f"when {readable(holds if test is None else test)}"
        if event.delay != 0:
            when += f", after {readable(event.delay)}"
        sets = ", ".join(f"{as_written(target)} = {readable(value)}" for target, value in event.assignments)
        rows.append((name, when, sets))
    return rows


def _values(declared: Declaration) -> list[Sequence[object]]:
    return [
        *((name, _axis(declared, name)) for name in declared.axes),
        *((name, readable(space.definition(()))) for name, space in declared.free_spaces.items()),
        *((name, _described(given)) for name, given in declared.parameters.items()),
        *((name, f"{_described(declared.species[name])}, until an event") for name in declared.settable),
        *(
            (f"{species} at {node!r}", _described(given))
            for (species, node), given in declared.clamps.items()
        ),
        *((name, readable(expression.rate)) for name, expression in declared.expressions.items()),
        *(
            (name, f"{reduction.how} into {(term.indices or 'i')[-1]} of {readable(term.rate)}")
            for name, reduction in declared.reductions.items()
            for term in reduction.terms[:1]
        ),
    ]


def _axis(declared: Declaration, name: str) -> str:
    labels = _abridged(declared.axes[name].labels)
    over = [
        holder
        for holder in (*declared.species, *declared.parameters)
        if name in declared.over.get(holder, ())
    ]
    return f"{labels} (an axis of {', '.join(over)})" if over else f"{labels} (an axis)"


def _described(given: Input) -> str:
    ends = sorted({given.numbers.min(), given.numbers.max()}) if given.numbers.size else []
    text = " to ".join(f"{end:.6g}" for end in ends) + (f" on {given.on}" if given.on else "")
    return f"{text}, in time" if given.varying else text
