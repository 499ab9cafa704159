"""What a reader says of a file, and how much of one it may pass over."""

from crnflow._words import counted

_FEW = 0.05


class Notes(dict[str, None]):
    """Sentences about what was read, each once."""

    #: The metres in the file's unit of position, in which the user gives a stretch; None until it is known.
    position_scale: float | None = None

    def add(self, sentence: str) -> None:
        self[sentence] = None

    def dropped(self, count: int, noun: str, which: str = "") -> None:
        if count:
            self.add(f"Dropped {counted(count, noun)} {which}".rstrip() + ".")


def are_few(bad: int, total: int) -> bool:
    """Whether so many bad rows are slips in a good file. More are a sign that we misread it."""
    return bad <= _FEW * total or (bad == 1 and total >= 12)
