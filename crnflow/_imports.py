"""Importing late, and making many objects quickly."""

import contextlib
import gc
import importlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Imports and expressions make many objects that stay, and looking for garbage among them takes a sixth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's ``__getattr__``. ``homes`` lists the names of each of its modules, or none for the module itself."""
    home_of = {name: home for home, names in homes.items() for name in names.split() or [home]}

    @without_collecting()
    def find(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = home_of[name]
        module = importlib.import_module(home if home.startswith("crnflow.") else f"{package}.{home}")
        return vars(sys.modules[package]).setdefault(name, getattr(module, name) if homes[home] else module)

    return find
