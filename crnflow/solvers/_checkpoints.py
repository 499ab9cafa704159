"""Visiting the stages of a run from the last to the first, in bounded memory.

The states at evenly spaced stages are kept. On the way back, each stretch between two of them is run again with
checkpoints of its own, level by level (Griewank and Walther, Evaluating Derivatives, 2008, chapter 12).
"""

import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

_State = TypeVar("_State")

LEVEL_FLOATS = 16_000_000  # 128 MB for each level of checkpoints, and for a tape


class Checkpoints(Generic[_State]):
    """``advance(first, last, state)`` gives the state after some stages, and leaves its argument alone.

    A state has ``size`` floats, and those of one level may have ``levels`` times the usual room.
    """

    def __init__(self, size: int, levels: int = 1) -> None:
        self._size, self._levels, self._room = size, levels, max(4, levels * LEVEL_FLOATS // max(1, size))
        self._states: list[_State] = []
        self._first, self.stride, self.count = 0, 1, 0

    def offer(self, state: Callable[[], _State]) -> None:
        """To be called before each stage, if their number is not known. When the room is full, every other state goes."""
        if self.count % self.stride == 0:
            self._states.append(state())
            if len(self._states) > self._room:
                self._states, self.stride = self._states[::2], 2 * self.stride
        self.count += 1

    def lay(self, stages: range, state: _State, advance: Callable[[int, int, _State], _State]) -> int:
        """Runs up to the last checkpoint among some stages, and returns its stage."""
        self._first, self.count, self.stride = stages.start, len(stages), math.ceil(len(stages) / self._room)
        self._states, starts = [state], stages[:: self.stride]
        for start in starts[:-1]:
            self._states.append(advance(start, start + self.stride, self._states[-1]))
        return starts[-1]

    @property
    def latest(self) -> _State:
        return self._states[-1]

    def backward(self, advance: Callable[[int, int, _State], _State]) -> Iterator[tuple[int, _State]]:
        """Each stage and the state before it."""
        stages = range(self._first, self._first + self.count)
        for number, state in reversed([*enumerate(self._states)]):
            stretch = stages[number * self.stride :][: self.stride]
            if len(stretch) == 1:
                yield stretch.start, state
            else:
                finer = Checkpoints[_State](self._size, self._levels)
                finer.lay(stretch, state, advance)
                yield from finer.backward(advance)
