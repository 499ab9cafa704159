"""Array types, and the checked ways from a user's numbers to them."""

import math
import numbers
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crnflow.errors import ModelError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_COPIES = 6  # of a number in a run: the input, its positions, and the state before and after a step
_ASSUMED_MEMORY = 32e9  # bytes, where the system does not tell
_FEWER = "Use fewer labels or nodes."


def finite_array(value: Any, what: str) -> Floats:
    """A float copy of ``value``, so later changes by the caller do not reach the model."""
    if type(value) is float and math.isfinite(value):  # the commonest case by far
        return np.array(value)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"Expected real numbers for {what}, but got {value!r:.60}.") from None
    finite = np.isfinite(array)
    if not finite.all():
        place = f" at position {', '.join(map(str, np.argwhere(~finite)[0]))}" if array.ndim else ""
        raise ModelError(f"Expected finite numbers for {what}, but got {array[~finite][0]}{place}.")
    return array


def positive(value: Any, what: str) -> float:
    """``value`` as a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{what} must be a positive number, not {value!r:.60}.")
    return float(value)


def whole(value: Any, what: str, least: int = 1) -> int:
    """``value`` as a whole number of at least ``least``."""
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r:.60}.")
    return int(float(value))


def rms(errors: Floats) -> float:
    """The root mean square of the entries that are not NaN; NaN if there are none."""
    known = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else float("nan")


def summed_at(places: Ints, values: Floats, count: int) -> Floats:
    """For each of ``count`` places, the sum of the values there. Axes before the last are kept."""
    leading = values.shape[:-1]
    if leading:
        places = (places + count * np.arange(math.prod(leading))[:, None]).ravel()
    sums = np.bincount(places, values.ravel(), count * math.prod(leading))
    return sums.astype(float, copy=False).reshape(*leading, count)


def check_room(count: float, what: str, copies: float = _COPIES, cure: str = _FEWER) -> None:
    """Refuse so many numbers that a run could not hold them."""
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    if (needed := 8.0 * copies * count) > memory:
        raise ModelError(
            f"{what} is too large for memory: its {math.ceil(count):,} numbers need about {needed / 1e9:,.0f} GB, "
            f"and this machine has {memory / 1e9:,.0f}. {cure}"
        )
