"""Messages, tables and progress."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

import rich.box
import rich.console
import rich.progress
import rich.table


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
    """A bar on a terminal. In a log, one line for each task when it first begins."""
    console, seen = _console(stderr=True), set()
    columns = (
        rich.progress.TextColumn("{task.description}"),
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
    )
    with rich.progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Starting", total=1)

        def update(description: str, share: float) -> None:
            bar.update(task, description=description, completed=share)
            if not console.is_terminal and description not in seen:
                seen.add(description)
                console.print(f"{description} ...")

        yield update


def _console(stderr: bool = False) -> rich.console.Console:
    # No markup, so that brackets in a file's name stay text.
    return rich.console.Console(
        file=sys.stderr if stderr else sys.stdout, markup=False, highlight=False, emoji=False
    )
