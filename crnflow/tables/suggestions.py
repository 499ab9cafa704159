"""Options that a file needs because it leaves something unsaid, gathered into one message."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from crnflow.errors import DataError

_Result = TypeVar("_Result")

#: Stands in for a file that cannot be guessed.
UNKNOWN_FILE = "FILE"


@dataclass(frozen=True)
class SuggestedOption:
    """A reader's keyword and the likeliest value for it. ``entry`` is the key in ``units`` or ``columns``."""

    keyword: str
    value: object
    entry: str | None = None

    @property
    def flag(self) -> list[str]:
        """The option as the words of a command."""
        if self.keyword == "columns":
            return ["--column", f"{self.entry}={self.value}"]
        name = f"{self.entry}-unit" if self.keyword == "units" else self.keyword.replace("_", "-")
        return [f"--{name}", str(self.value)]

    def added_to(self, options: Mapping[str, Any]) -> dict[str, Any]:
        if self.entry is None:
            return {**options, self.keyword: self.value}
        entries = options.get(self.keyword) or {}
        return {**options, self.keyword: {**entries, self.entry: self.value}}


class UnstatedError(DataError):
    """A file can be read once the user says some more."""

    def __init__(self, problem: str, *suggested: SuggestedOption) -> None:
        self.problem, self.suggested = problem, suggested
        super().__init__(f"{problem}\nIf these guesses are right, add: {shlex.join(self.flags)}")

    @property
    def flags(self) -> list[str]:
        return [word for option in self.suggested for word in option.flag]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return UnstatedError, (self.problem, *self.suggested)


def asking_once(read: Callable[[dict[str, Any]], _Result], options: Mapping[str, Any]) -> _Result:
    """Read with the options. If something is unsaid, go on with a guess to find all else that is, and then ask.

    So the flags of the message have been tried together.
    """
    problems: list[str] = []
    suggested: list[SuggestedOption] = []
    tried = dict(options)
    while not any(option.value == UNKNOWN_FILE for option in suggested):
        try:
            result = read(tried)
        except UnstatedError as error:
            problems.append(error.problem)
            if _repeats(error.suggested, suggested):
                break
            suggested += error.suggested
            for option in error.suggested:
                tried = option.added_to(tried)
        except DataError as error:
            if not suggested:
                raise
            problems.append(f"This remains even so: {error}")
            break
        else:
            if not suggested:
                return result
            break
    raise UnstatedError("\n".join(problems), *suggested)


def _repeats(new: Sequence[SuggestedOption], known: Sequence[SuggestedOption]) -> bool:
    asked = {(option.keyword, option.entry) for option in known}
    return any((option.keyword, option.entry) in asked for option in new)
