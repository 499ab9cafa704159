"""A model's reactions and rate equations as MathML, which browsers typeset with no script or font to load."""

import re
from collections.abc import Mapping

import sympy
from latex2mathml.converter import convert
from sympy.printing.latex import LatexPrinter, greek_letters_set

from crnflow.model import Declaration, references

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
        """For each: its equation, its rate, and a remark if it holds only in places."""
        compartments, rows = self._declared.compartments, []
        for name, each in self._declared.reactions.items():
            sides = (
                " + ".join(f"{count:g}\\," * (count != 1) + self._name(*term[:2]) for term, count in side)
                or r"\varnothing"
                for side in (each.equation.reactants, each.equation.products)
            )
            arrow = r" \rightleftharpoons " if each.reversible else r" \rightarrow "
            law = f"{self._name(name, each.indices)} = {self._expression(each.rate)}"
            everywhere = compartments.ends.shape[1] if each.indices else len(compartments.nodes)
            few = len(each.sites) < everywhere / 2
            place = "one place" if len(each.sites) == 1 else f"{len(each.sites)} places"
            rows.append((_math(arrow.join(sides)), _math(law), f"at {place}" * few))
        return rows

    def equations(self) -> list[str]:
        """Each species' rate equation at a node n, and each free space."""
        declared = self._declared
        here = () if declared.compartments.well_mixed else ("n",)
        lines = [
            rf"\frac{{\mathrm{{d}}{self._name(each, here)}}}{{\mathrm{{d}}t}} = {self._change(each, here)}"
            for each in declared.species
        ]
        for name, space in declared.free_spaces.items():
            lines.append(f"{self._name(name, here)} = {self._expression(space.definition(here))}")
        return [*map(_math, lines)]

    def _change(self, species: str, here: tuple[str, ...]) -> str:
        between: list[str] = []
        within: list[str] = []
        for name, reaction in self._declared.reactions.items():
            for term, gain in sorted(reaction.equation.changes.items(), key=lambda each: -each[1]):
                if term.name != species:
                    continue
                indices = tuple("n" if each in term.indices else each for each in reaction.indices)
                others = ",".join(self._name(each) for each in indices if each != "n")
                factor = ("+" if gain > 0 else "-") + f"{abs(gain):g}\\," * (abs(gain) != 1)
                (between if term.indices else within).append(
                    factor + rf"\sum_{{{others}}} " * bool(others) + self._name(name, indices or here)
                )
        flows = (
            rf"\frac{{1}}{{{self._name('volume', here)}}} \left({' '.join(between).removeprefix('+')}\right)"
        )
        total = " ".join([flows * bool(between), *within]).strip().removeprefix("+") or "0"
        if species in self._declared.sizes:
            return rf"\frac{{{total}}}{{{self._name(str(self._declared.sizes[species]))}}}"
        return total

    def _expression(self, expression: sympy.Expr) -> str:
        """As in a textbook: constants come before species."""
        species = [*self._declared.species, *self._declared.free_spaces]
        read = sorted(
            references(expression),
            key=lambda each: (each.name in species and 1 + species.index(each.name), each.indices),
        )
        ordered = {each.symbol: sympy.Symbol(f"x{number:05}", real=True) for number, each in enumerate(read)}
        names = {ordered[each.symbol]: self._name(*each[:2]) for each in read}
        whole = {each: sympy.Integer(int(each)) for each in expression.atoms(sympy.Float) if each % 1 == 0}
        printer = _GainsFirst({"symbol_names": names, "mul_symbol": r"\,", "full_prec": False})
        return printer.doprint(expression.xreplace(whole | ordered))

    def _name(self, name: str, indices: tuple[str, ...] = ()) -> str:
        """Only letters and digits reach the page, so a name stays text."""
        name = name.strip("<>")  # of the built-in names
        head, *below = self._symbols.get(name, name).split("_")
        if len(head) > 1 and head not in _GREEK and name not in self._symbols:
            head, below = name, []
        subscript = ",".join([*map(_word, below), *["".join(map(_word, indices))] * bool(indices)])
        letters = " ".join(map(_word, head.split(" ")))
        return f"{letters}_{{{subscript}}}" if subscript else letters


def _word(text: str) -> str:
    text = re.sub(r"[\W_]+", " ", text).strip()
    return f"\\{text} " if text in _GREEK else text if len(text) == 1 else rf"\text{{{text}}}"


def _math(latex: str) -> str:
    return convert(latex, display="block")
