"""Messages, tables and progress."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import rich.box
import rich.console
import rich.table

from crnflow._progress import meter, tick
from crnflow.errors import DataWarning


def say(text: str, warning: bool = False) -> None:
    _console(stderr=warning).print(f"Warning: {text}" if warning else text, soft_wrap=True)


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False)
    for number, name in enumerate(header):
        table.add_column(name, justify="right" if number else "left")
    for row in rows:
        table.add_row(*row)
    _console().print("", title, table, "", sep="\n")


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal, for a command's own stages."""
    with meter("Starting", "stages", delay=0):
        yield lambda task, share: tick("stages", share, task)


@contextlib.contextmanager
def telling_warnings() -> Iterator[None]:
    """Each once, without Python's file and line."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught or ()):
        say(message, warning=True)


def _console(stderr: bool = False) -> rich.console.Console:
    # No markup, so that brackets in a file's name stay text.
    return rich.console.Console(
        file=sys.stderr if stderr else sys.stdout, markup=False, highlight=False, emoji=False
    )
