"""Values that change in time."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import finite_array
from crnflow.errors import ModelError, choose


class TimeSeries:
    """A value given at some times, and held before the first and after the last.

    Parameters
    ----------
    times
        Times that never decrease. A repeated time makes a jump.
    values
        One number for each time, or one row for each time with a column for each node or edge.
        For a parameter over axes, each time has an array of its shape.
    interpolation
        ``"linear"`` joins the values with straight lines; ``"step"`` holds each until the next.

    Examples
    --------
    >>> light = TimeSeries([0, 30, 60], [1, 0, 1], interpolation="step")
    """

    def __init__(
        self, times: ArrayLike, values: ArrayLike, interpolation: Literal["linear", "step"] = "linear"
    ) -> None:
        choose("interpolation", interpolation, dict.fromkeys(["linear", "step"]))
        self.times = finite_array(times, "the times of a TimeSeries")
        self.values = finite_array(values, "the values of a TimeSeries")
        self.interpolation = interpolation
        if self.times.ndim != 1 or not self.times.size or (np.diff(self.times) < 0).any():
            raise ModelError("A TimeSeries needs a list of one or more times that never decrease.")
        if not self.values.ndim or len(self.values) != len(self.times):
            raise ModelError(
                f"A TimeSeries with {len(self.times)} times needs {len(self.times)} values or rows, "
                f"but its values have shape {self.values.shape}."
            )
        self.times.flags.writeable = self.values.flags.writeable = False

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<TimeSeries: {span}, {self.interpolation}>"
