"""A model's reactions and rate equations as MathML, which browsers typeset with no script or font to load."""

import re
from collections.abc import Iterable, Mapping

import sympy
from latex2mathml.converter import convert
from sympy.printing.latex import LatexPrinter, greek_letters_set

from crnflow.model import Declaration, Reference, references

_GREEK = {*greek_letters_set, "Delta"}


class _GainsFirst(LatexPrinter):
    def _as_ordered_terms(self, expr: sympy.Expr, order: str | None = None) -> list[sympy.Expr]:
        return sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


class Notation:
    """``symbols`` gives some names another spelling, such as ``"rho_max"``."""

    def __init__(self, declared: Declaration, symbols: Mapping[str, str]) -> None:
        self._declared, self._symbols = declared, {"volume": "V", "dt": "Delta t", **symbols}

    def symbol(self, name: str) -> str:
        return convert(self._name(name))

    def reactions(self) -> list[tuple[str, str, str]]:
        """For each reaction: its equation, its rate, and a remark if it holds only in places."""
        compartments, rows = self._declared.compartments, []
        for name, reaction in self._declared.reactions.items():
            arrow = r" \rightleftharpoons " if reaction.reversible else r" \rightarrow "
            equation = (
                self._side(reaction.equation.reactants) + arrow + self._side(reaction.equation.products)
            )
            law = f"{self._name(name, reaction.indices)} = {self._expression(reaction.rate)}"
            everywhere = compartments.ends.shape[1] if reaction.indices else len(compartments.nodes)
            remark = ""
            if len(reaction.sites) < everywhere / 2:
                remark = "at one place" if len(reaction.sites) == 1 else f"at {len(reaction.sites)} places"
            rows.append((_math(equation), _math(law), remark))
        return rows

    def equations(self) -> list[str]:
        """Each species' rate equation at a node n, each free space, and each reduction."""
        declared = self._declared
        here = () if declared.compartments.well_mixed else ("n",)
        lines = [
            rf"\frac{{\mathrm{{d}}{self._name(species, here)}}}{{\mathrm{{d}}t}} = {self._change(species, here)}"
            for species in declared.species
        ]
        for name, space in declared.free_spaces.items():
            lines.append(f"{self._name(name, here)} = {self._expression(space.definition(here))}")
        for name, reduction in declared.reductions.items():
            term = reduction.terms[0]
            value = self._expression(term.rate)
            if others := ",".join(map(self._name, term.indices[:-1])):
                value = rf"\{reduction.how}_{{{others}}} \left({value}\right)"
            lines.append(f"{self._name(name, term.indices[-1:])} = {value}")
        return [*map(_math, lines)]

    def _side(self, side: Iterable[tuple[Reference, float]]) -> str:
        terms = [_factor(count) + self._name(term.name, term.indices) for term, count in side]
        return " + ".join(terms) or r"\varnothing"

    def _change(self, species: str, here: tuple[str, ...]) -> str:
        between: list[str] = []
        within: list[str] = []
        for name, reaction in self._declared.reactions.items():
            for term, gain in sorted(reaction.equation.changes.items(), key=lambda change: -change[1]):
                if term.name != species:
                    continue
                indices = tuple("n" if index in term.indices else index for index in reaction.indices)
                others = ",".join(self._name(index) for index in indices if index != "n")
                factor = ("+" if gain > 0 else "-") + _factor(abs(gain))
                summation = rf"\sum_{{{others}}} " if others else ""
                (between if term.indices else within).append(
                    factor + summation + self._name(name, indices or here)
                )
        if between:
            flows = " ".join(between).removeprefix("+")
            within.insert(0, rf"\frac{{1}}{{{self._name('volume', here)}}} \left({flows}\right)")
        total = " ".join(within).removeprefix("+") or "0"
        if species in self._declared.sizes:
            return rf"\frac{{{total}}}{{{self._name(str(self._declared.sizes[species]))}}}"
        return total

    def _expression(self, expression: sympy.Expr) -> str:
        """The LaTeX of an expression. As in a textbook, constants come before species."""
        species = [*self._declared.species, *self._declared.free_spaces]
        rank = {name: number for number, name in enumerate(species, 1)}
        read = sorted(references(expression), key=lambda part: (rank.get(part.name, 0), part.indices))
        ordered = {part.symbol: sympy.Symbol(f"x{number:05}", real=True) for number, part in enumerate(read)}
        names = {ordered[part.symbol]: self._name(part.name, part.indices) for part in read}
        whole = {
            number: sympy.Integer(int(number)) for number in expression.atoms(sympy.Float) if number % 1 == 0
        }
        printer = _GainsFirst({"symbol_names": names, "mul_symbol": r"\,", "full_prec": False})
        return printer.doprint(expression.xreplace(whole | ordered))

    def _name(self, name: str, indices: tuple[str, ...] = ()) -> str:
        """The LaTeX of a name. Only letters and digits reach the page, so it stays text."""
        name = name.strip("<>")  # of the built-in names
        head, *below = self._symbols.get(name, name).split("_")
        if len(head) > 1 and head not in _GREEK and name not in self._symbols:
            head, below = name, []
        subscripts = [_word(part) for part in below]
        if indices:
            subscripts.append("".join(map(_word, indices)))
        subscript = ",".join(subscripts)
        letters = " ".join(map(_word, head.split(" ")))
        return f"{letters}_{{{subscript}}}" if subscript else letters


def _factor(count: float) -> str:
    return "" if count == 1 else f"{count:g}\\,"


def _word(text: str) -> str:
    text = re.sub(r"[\W_]+", " ", text).strip()
    return f"\\{text} " if text in _GREEK else text if len(text) == 1 else rf"\text{{{text}}}"


def _math(latex: str) -> str:
    return convert(latex, display="block")
