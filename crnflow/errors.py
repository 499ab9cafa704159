"""The errors and warnings that crnflow raises."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TypeVar

__all__ = ["CrnflowError", "DataError", "DataWarning", "FitWarning", "ModelError", "SimulationError"]

_Choice = TypeVar("_Choice")


class CrnflowError(ValueError):
    """Bad input. The message names the cause and, where there is one, the cure."""


class ModelError(CrnflowError):
    """A declaration, or a value given for it, does not make sense."""


class SimulationError(CrnflowError):
    """A step is unstable, or a run left its bounds."""


class DataError(CrnflowError):
    """Measurements cannot be read or used."""


class DataWarning(UserWarning):
    """A file was read, but something in it was corrected or filled in."""


class FitWarning(UserWarning):
    """A fit finished, but its result should not be taken at face value."""


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else the first few."""
    names = [str(choice) for choice in known]
    if close := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean {close[0]!r}?"
    if not names:
        return "None is declared."
    return f"Choose from {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"


def choose(what: str, name: str, choices: Mapping[str, _Choice]) -> _Choice:
    """Look up an option by name, or say which ones exist."""
    if not isinstance(name, str) or name not in choices:
        raise ModelError(f"Unknown {what} {name!r}. Choose from {', '.join(choices)}.")
    return choices[name]
