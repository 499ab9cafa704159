"""Visiting the stages of a run from the last to the first, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

_State = TypeVar("_State")

LEVEL_FLOATS = 16_000_000  # 128 MB for each level of checkpoints, and for a tape


class Checkpoints(Generic[_State]):
    """The states at evenly spaced stages. When they outgrow their room, every other one goes."""

    def __init__(self, size: int) -> None:
        self._size, self._room = size, max(4, LEVEL_FLOATS // max(1, size))
        self._states: list[_State] = []
        self._stride, self.count = 1, 0

    def offer(self, state: Callable[[], _State]) -> None:
        """To be called before each stage."""
        if self.count % self._stride == 0:
            self._states.append(state())
            if len(self._states) > self._room:
                self._states, self._stride = self._states[::2], 2 * self._stride
        self.count += 1

    def backward(
        self, advance: Callable[[int, _State], _State], first: int = 0
    ) -> Iterator[tuple[int, _State]]:
        """Each stage and the state before it. ``advance`` gives that after a stage, and leaves its argument alone."""
        for number, state in reversed([*enumerate(self._states)]):
            start = number * self._stride
            if (length := min(self._stride, self.count - start)) == 1:
                yield first + start, state
                continue
            finer = Checkpoints[_State](self._size)
            for stage in range(first + start, first + start + length):
                finer.offer(lambda kept=state: kept)  # type: ignore[misc]
                state = advance(stage, state) if finer.count < length else state
            yield from finer.backward(advance, first + start)
