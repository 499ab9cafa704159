"""Values that are a number or change in time, such as a demand or a meter's rate."""

import math
from collections.abc import Mapping
from typing import Any

from crnflow import TimeSeries
from crnflow._arrays import finite_array
from crnflow.errors import ModelError

Rate = float | TimeSeries
ByLink = Mapping[Any, Rate]


def checked_rate(value: Any, what: str, most: float = math.inf) -> Rate:
    """A number, or a series of single numbers, from 0 to ``most``."""
    is_series = isinstance(value, TimeSeries)
    numbers = value.values if is_series else finite_array(value, what)
    if numbers.ndim != (1 if is_series else 0) or numbers.min() < 0 or numbers.max() > most:
        raise ModelError(f"Expected a number or a TimeSeries between 0 and {most:g} for {what}.")
    return value if is_series else float(numbers)


def scaled(rate: Rate, factor: float) -> Rate:
    if isinstance(rate, TimeSeries):
        return TimeSeries(rate.times, rate.values * factor, rate.interpolation)
    return rate * factor


def mean_of(rate: Rate) -> float:
    """The mean of a series' values, or the number."""
    return float(rate.values.mean()) if isinstance(rate, TimeSeries) else rate


def peak_of(rate: Rate) -> float:
    return float(rate.values.max()) if isinstance(rate, TimeSeries) else rate


def share_a_clock(series: list[TimeSeries]) -> bool:
    """Whether all have the same times and interpolation."""
    return len({(one.times.tobytes(), one.interpolation) for one in series}) <= 1
