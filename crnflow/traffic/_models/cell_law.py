"""A scheme's demand and supply in the cells of a network or a corridor, as the limits there modify them.

Each limit is a parameter by cell, and acts if the model declares it:

    speed_limit, class_speed    lower max_speed
    open                        is the share of the capacity that is open
    room                        is the share of the jam density that is open
    flow_limit                  caps the flow
    capacity_drop               lowers the cap by that share, as the cell passes its critical density

Flows are in cars' worth a second. Vehicle classes add up by their ``class_size``.
"""

from collections.abc import Collection
from typing import NamedTuple

from crnflow.traffic._models.formulas import substitute
from crnflow.traffic._models.schemes import SCHEMES, Scheme

#: The schemes whose formulas also hold above the jam density.
_FOR_ANY_DENSITY = SCHEMES["ctm"], SCHEMES["ctm-smooth"]


class DropOnset(NamedTuple):
    """A capacity drop sets in from ``start`` to ``start + width`` times the critical density."""

    start: float = 1
    width: float = 0.2


class CellLaw:
    """The formulas for the flow from cell i to cell j of a model that has these ``parameters``, beside the scheme's own."""

    def __init__(self, scheme: Scheme, parameters: Collection[str], onset: DropOnset | None = None) -> None:
        self.scheme, self._parameters, self._onset = scheme, parameters, onset or DropOnset()
        self.has_classes = "class_size" in parameters
        #: The density in cell i.
        self.density = self.over_classes("O{c}[i]")

    def of_class(self, amount: str) -> str:
        """An amount of the class ``{c}``, or of all vehicles if there are no classes."""
        return amount if self.has_classes else amount.replace("{c}", "")

    def over_classes(self, amount: str) -> str:
        """The room that an amount of the class ``{c}`` takes, summed over the classes."""
        if self.has_classes:
            return f"sum(class_size{{b}} * ({amount.replace('{c}', '{b}')}), b)"
        return f"({self.of_class(amount)})"

    @property
    def demand(self) -> str:
        """What cell i would send, before any cap."""
        return self._in_cells(str(self.scheme.demand), self.density, "jam_density[i]")

    @property
    def supply(self) -> str:
        """What cell j can take in."""
        return self._in_cells(str(self.scheme.supply), self.density, "jam_density[j]")

    @property
    def flow(self) -> str:
        """The scheme's flow, before any cap.

        A link's first cell may have more room than its diagram knows of, so the diagram is that of the next.
        """
        density = self.density if self.scheme in _FOR_ANY_DENSITY else f"min({self.density}, jam_density[j])"
        return self._in_cells(self.scheme.flow, density, "jam_density[j]")

    @property
    def free_space(self) -> str:
        """That of cell j, less any lanes that are closed."""
        if "room" in self._parameters:
            return "max(0, F[j] - (1 - room[j]) * jam_density[j])"
        return "F[j]"

    def cap(self, by_capacity: bool = True) -> str | None:
        """The most that may leave cell i. ``by_capacity`` is false where the scheme itself keeps to the capacity."""
        drops = "capacity_drop" in self._parameters
        limits = []
        if by_capacity or drops:
            limits.append("capacity[i] * open[i]" if "open" in self._parameters else "capacity[i]")
        if "flow_limit" in self._parameters:
            limits.append("flow_limit[i]")
        if not limits:
            return None
        cap = limits[0] if len(limits) == 1 else f"min({', '.join(limits)})"
        if not drops:
            return cap
        start, width = self._onset
        return f"{cap} * (1 - capacity_drop[i] * min(1, max(0, ({self._load()} - {start}) / {width})))"

    def capped(self, flow: str, by_capacity: bool) -> str:
        """A flow out of cell i, held to ``cap``. The corner is rounded only where a control may be optimised."""
        cap = self.cap(by_capacity)
        if cap is None:
            return flow
        return self.scheme.least(flow, cap) if "flow_limit" in self._parameters else f"min({flow}, {cap})"

    def _load(self) -> str:
        """The density in cell i over the critical density."""
        if "critical_density" in self._parameters:
            return f"{self.density} / critical_density[i]"
        return f"{self._speed('i')} * {self.density} / {self._capacity('i')}"

    def _speed(self, cell: str) -> str:
        speeds = [f"max_speed[{cell}]"]
        if "speed_limit" in self._parameters:
            speeds.append(f"speed_limit[{cell}]")
        if self.has_classes:
            speeds.append("class_speed{c}")
        return speeds[0] if len(speeds) == 1 else f"min({', '.join(speeds)})"

    def _capacity(self, cell: str) -> str:
        if "open" in self._parameters:
            return f"(capacity[{cell}] * open[{cell}] + 1e-9)"  # never zero, since a diagram may divide by it
        return f"capacity[{cell}]"

    def _in_cells(self, formula: str, density: str, jam_density: str) -> str:
        """A formula of one road, in a model whose parameters have a value in each cell."""

        def replacement(name: str, index: str | None) -> str | None:
            cell = index or "i"
            match name, cell:
                case "O", "i":
                    return density
                case "O", _:
                    return self.over_classes(f"O{{c}}[{cell}]")
                case "F", "i":
                    return f"({jam_density} - {density})"
                case "F", "j":
                    return self.free_space
                case "jam_density", _:
                    return jam_density
                case "max_speed", _:
                    return self._speed(cell)
                case "capacity", _:
                    return self._capacity(cell)
                case "wave_speed", _:
                    return f"wave_speed[{cell}]"
            return None

        return substitute(formula, [*self._parameters, *self.scheme.parameters], replacement)
