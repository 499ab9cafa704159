"""What a file does not say, gathered into one message with the flags that say it."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from crnflow.errors import DataError

_Read = TypeVar("_Read")

#: In place of a value that cannot be guessed.
UNKNOWN = "FILE"


@dataclass(frozen=True)
class Cure:
    """A reader's keyword and the likeliest value for it. ``entry`` is for ``units`` and ``columns``, which are dicts."""

    keyword: str
    value: Any
    entry: str | None = None

    @property
    def flag(self) -> list[str]:
        """As words of a command."""
        if self.keyword == "columns":
            return ["--column", f"{self.entry}={self.value}"]
        name = f"{self.entry}-unit" if self.keyword == "units" else self.keyword.replace("_", "-")
        return [f"--{name}", str(self.value)]

    def applied(self, options: Mapping[str, Any]) -> dict[str, Any]:
        value = (
            self.value
            if self.entry is None
            else {**(options.get(self.keyword) or {}), self.entry: self.value}
        )
        return {**options, self.keyword: value}


class UnstatedError(DataError):
    """A file can be read once the user says some more."""

    def __init__(self, problem: str, *cures: Cure) -> None:
        self.problem, self.cures = problem, cures
        super().__init__(f"{problem}\nIf these guesses are right, add: {shlex.join(self.flags)}")

    @property
    def flags(self) -> list[str]:
        return [word for cure in self.cures for word in cure.flag]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return UnstatedError, (self.problem, *self.cures)


def asking_once(read: Callable[[dict[str, Any]], _Read], options: Mapping[str, Any]) -> _Read:
    """Read with the options. If something is unsaid, go on with a guess to find all else that is, and then ask.

    So the flags of the message have been tried together.
    """
    problems: list[str] = []
    cures: list[Cure] = []
    tried = dict(options)
    while True:
        try:
            result = read(tried)
        except UnstatedError as error:
            if _repeats(error.cures, cures):
                raise UnstatedError("\n".join([*problems, error.problem]), *cures) from None
            problems.append(error.problem)
            cures += error.cures
            for cure in error.cures:
                tried = cure.applied(tried)
            if any(cure.value == UNKNOWN for cure in cures):
                break
        except DataError as error:
            if not cures:
                raise
            problems.append(f"This remains even so: {error}")
            break
        else:
            if not cures:
                return result
            break
    raise UnstatedError("\n".join(problems), *cures)


def _repeats(new: Sequence[Cure], known: Sequence[Cure]) -> bool:
    return any((each.keyword, each.entry) == (other.keyword, other.entry) for each in new for other in known)
