"""What the user declared; parsing and checking it. Internal: users reach it through ``crnflow``."""

from crnflow.model._algebra import applied, as_number, branches, product, summed, truth_of
from crnflow.model._axes import (
    Axis,
    Position,
    Total,
    free_indices,
    outer_parts,
    places_along,
    relabelled,
)
from crnflow.model._compartments import Compartments, Sites
from crnflow.model._declaration import (
    IDENTITIES,
    UFUNCS,
    Declaration,
    Event,
    FreeSpace,
    Reaction,
    Reduction,
    family_at,
)
from crnflow.model._display import html_table
from crnflow.model._equations import MAX_COEFFICIENT, Equation
from crnflow.model._expressions import Parser, bounded_power, read_expression
from crnflow.model._functions import FROM_SYMPY, UNARY, Max, Min, Staircase
from crnflow.model._inputs import Input, Varying
from crnflow.model._labels import clamped_places, read_part
from crnflow.model._model import Model, declaration, model_of
from crnflow.model._reading import read_by_own_keys, read_input
from crnflow.model._references import STEP, TIME, VOLUME, Reference, parts_of, references
from crnflow.model._series import TimeSeries

__all__ = [
    "FROM_SYMPY", "IDENTITIES", "MAX_COEFFICIENT", "STEP", "TIME", "UFUNCS", "UNARY", "VOLUME", "Axis",
    "Compartments", "Declaration", "Equation", "Event", "FreeSpace", "Input", "Max", "Min", "Model", "Parser",
    "Position", "Reaction", "Reduction", "Reference", "Sites", "Staircase", "TimeSeries", "Total", "Varying",
    "applied", "as_number", "bounded_power", "branches", "clamped_places", "declaration",
    "family_at", "free_indices", "html_table", "model_of", "outer_parts", "parts_of", "places_along",
    "product", "read_by_own_keys", "read_expression", "read_input", "read_part", "references", "relabelled",
    "summed", "truth_of",
]  # fmt: skip
