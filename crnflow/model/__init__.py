"""What the user declared; parsing and checking it. Internal: users reach it through ``crnflow``."""

from crnflow.model._algebra import applied, as_number, branches, product, summed, truth_of
from crnflow.model._arrays import Floats, Ints, finite_array, positive, rms, whole
from crnflow.model._compartments import Compartments, Sites
from crnflow.model._declaration import Declaration, Event, FreeSpace, Reaction
from crnflow.model._display import html_table, readable
from crnflow.model._equations import MAX_COEFFICIENT, Equation
from crnflow.model._expressions import Parser, bounded_power, read_expression
from crnflow.model._functions import FROM_SYMPY, UNARY, Max, Min, Staircase
from crnflow.model._inputs import Input, Varying, read_input
from crnflow.model._model import Model, declaration, model_of
from crnflow.model._references import STEP, TIME, VOLUME, Reference, parts_of, references
from crnflow.model._series import TimeSeries

__all__ = [
    "FROM_SYMPY",
    "MAX_COEFFICIENT",
    "STEP",
    "TIME",
    "UNARY",
    "VOLUME",
    "Compartments",
    "Declaration",
    "Equation", "Event",
    "Floats",
    "FreeSpace",
    "Input",
    "Ints",
    "Max",
    "Min",
    "Model",
    "Parser",
    "Reaction",
    "Reference",
    "Sites",
    "Staircase",
    "TimeSeries",
    "Varying",
    "applied",
    "as_number",
    "bounded_power",
    "branches",
    "declaration",
    "finite_array",
    "html_table",
    "model_of",
    "parts_of",
    "positive",
    "product",
    "read_expression",
    "read_input",
    "readable",
    "references",
    "rms",
    "summed", "truth_of",
    "whole",
]  # fmt: skip
