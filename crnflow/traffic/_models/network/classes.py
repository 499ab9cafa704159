"""Kinds of vehicle, as the labels of an axis."""

from collections.abc import Mapping
from dataclasses import dataclass

from crnflow import Model
from crnflow._arrays import positive
from crnflow.traffic._models.network.controls import NO_LIMIT

_AXIS = "vehicle_class"


@dataclass(frozen=True)
class VehicleClass:
    """Vehicles of one kind, which share the free space with the others.

    Parameters
    ----------
    share
        Of the demand at every origin.
    max_speed
        In m/s, where that is below the link's.
    size
        The room that one takes, in cars.
    """

    share: float
    max_speed: float | None = None
    size: float = 1.0

    def __post_init__(self) -> None:
        positive(self.share, "A class's share")
        positive(self.size, "A class's size")
        if self.max_speed is not None:
            positive(self.max_speed, "A class's max_speed")


def declare_vehicles(model: Model, classes: Mapping[str, VehicleClass]) -> None:
    """Declare the density ``O``, the free space ``F``, and ``W`` for those who have chosen their turn."""
    if not classes:
        model.add_species("O", "W")
        model.add_free_space("F", "jam_density", ["O"])
        return
    model.add_axis(_AXIS, classes, warn=False)
    model.add_species("O", "W", over=_AXIS)
    model.add_parameter("class_share", [kind.share for kind in classes.values()], over=_AXIS)
    model.add_parameter("class_speed", [kind.max_speed or NO_LIMIT for kind in classes.values()], over=_AXIS)
    model.add_parameter("class_size", [kind.size for kind in classes.values()], over=_AXIS)
    model.add_free_space("F", "jam_density", {"O": "class_size"})
    model.name_variants("O")
    model.name_variants("W")
