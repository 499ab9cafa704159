"""A problem, solved for many values of some inputs: in chunks, on cores or on an executor, and alone where need be."""

import functools
import importlib
import math
import time
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._parallel import core_count, run_jobs
from crnflow._progress import tick
from crnflow.cases.loops.chunk import CaseLoop, CaseStatus, Chunk, Numbers, Variation
from crnflow.errors import CrnflowError, ModelError
from crnflow.solvers import Key, Problem, Solution

# By name, so that a sweep does not wait for the imports of the methods that it does not use.
_LOOPS = {"auto": "adaptive:AdaptiveLoop", "euler": "fixed:FixedLoop", "ssprk3": "fixed:FixedLoop"}
_CHUNK_FLOATS = 2**18  # 2 MB, which stays in the cache until the outputs are read from it
_JOBS_PER_THREAD, _CHUNKS_PER_JOB, _MOST_JOBS, _REMOTE_JOBS = 2, 2, 256, 64
_WORTH_THREADS = 0.004  # s

Arrays = dict[Any, Floats]


@dataclass
class Solved:
    """Arrays with a first axis for the cases. They are NaN where one has failed."""

    arrays: Arrays
    steps: Floats  # the longest of each case, if they are fixed
    failures: dict[int, CrnflowError]

    @classmethod
    def empty(cls, count: int, shapes: Mapping[Any, tuple[int, ...]]) -> "Solved":
        """In one block, which gets large pages from the system sooner than its parts would."""
        sizes = [count * math.prod(shape) for shape in shapes.values()]
        block, arrays, first = np.empty(count + sum(sizes)), {}, count
        for (key, shape), size in zip(shapes.items(), sizes, strict=True):
            arrays[key], first = block[first : first + size].reshape(count, *shape), first + size
        return cls(arrays, block[:count], {})

    def part(self, cases: slice) -> "Solved":
        """On the same arrays."""
        return Solved({key: array[cases] for key, array in self.arrays.items()}, self.steps[cases], {})


class CaseBatch:
    """The cases differ in the numbers of the inputs ``keys``. Several threads may use it at once.

    An ``independent`` case is the run that ``simulate`` would give. Otherwise it is that of ``Problem.solve_flat``.
    """

    def __init__(self, problem: Problem, keys: Iterable[Hashable], independent: bool = True) -> None:
        self.problem, self.keys = problem, tuple(keys)
        problem.require(self.keys)
        declared, self._formulas = problem.declared, problem.formulas.without(self.keys)
        varying = (*self.keys, *self._formulas.values(problem.numbers, self.keys))
        in_start = {*declared.initial_values, *declared.clamps, *declared.capacities}
        self._variation = Variation(problem, varying, independent, not in_start.isdisjoint(varying))
        module, name = _LOOPS.get(problem.options.method, "stochastic:StochasticLoop").split(":")
        self._kind: type[CaseLoop] = getattr(importlib.import_module(f"crnflow.cases.loops.{module}"), name)
        self._seconds = math.inf  # that a case has last taken
        self._rooms: dict[bool, int] = {}
        self._plans: dict[tuple[Key, ...], tuple[frozenset[str], dict[Key, tuple[int, ...]]]] = {}
        self._idle: dict[Hashable, list[CaseLoop]] = {}
        names = [name for key in varying for name in problem.placement.names(key)]
        self._keeps_signs = problem.solver.setup.step_limiter().keeps_signs(names)

    def to_dict(self) -> dict[str, Any]:
        arguments = self.problem.arguments(self.problem.options)
        return {"problem": arguments, "keys": self.keys, "independent": self._variation.independent}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "CaseBatch":
        return cls(Problem(*state["problem"]), state["keys"], state["independent"])

    def __reduce__(self) -> tuple[Any, ...]:
        return CaseBatch.from_dict, (self.to_dict(),)

    def shapes(self, keys: tuple[Key, ...]) -> dict[Key, tuple[int, ...]]:
        """Of one case's outputs, whose last axis has each site's labels side by side."""
        return self._plan(keys)[1]

    def solve(self, numbers: Numbers, count: int, keys: tuple[Key, ...], executor: Any = None) -> Solved:
        """The outputs ``keys`` of so many cases."""
        return self._in_jobs(count, numbers, None, self.shapes(keys), executor)

    def solve_here(self, numbers: Numbers, count: int, keys: tuple[Key, ...]) -> Solved:
        """The same on this thread alone, for work that is already one of several."""
        return self._solve_into(Solved.empty(count, self.shapes(keys)), numbers, None)

    def pullback(self, numbers: Numbers, count: int, weights: Mapping[Key, Any]) -> Solved:
        """For each case, the gradient of its weighted outputs by its numbers."""
        shapes = {key: rows.shape[1:] for key, rows in numbers.items()}
        return self._in_jobs(count, numbers, self.problem.outputs.weights(weights, count), shapes, None)

    def _plan(self, keys: tuple[Key, ...]) -> tuple[frozenset[str], dict[Key, tuple[int, ...]]]:
        if keys not in self._plans:
            outputs, runs = self.problem.outputs, self.problem.options.runs
            for key in keys:
                self.problem.require_output(key)
            shapes: Any = {key: (runs, *outputs.shape(key)) if runs else outputs.shape(key) for key in keys}
            self._plans[keys] = frozenset(outputs.records_for(keys)), shapes
        return self._plans[keys]

    def _in_jobs(
        self, count: int, numbers: Numbers, weights: Arrays | None, shapes: Any, executor: Any
    ) -> Solved:
        solved = Solved.empty(count, shapes)
        if count == 1 and not executor:
            return self._solve_into(solved, numbers, weights)
        # Threads gain nothing on work that is over before they have started.
        threads = 1 if count * self._seconds < _WORTH_THREADS else core_count()
        chunks, began = count // (self._room(weights is not None) or 1), time.process_time()
        jobs = max(
            _JOBS_PER_THREAD * threads if threads > 1 else 1, min(_MOST_JOBS, chunks // _CHUNKS_PER_JOB)
        )
        length = math.ceil(count / (_REMOTE_JOBS if executor else jobs)) or 1
        parts = [slice(first, min(first + length, count)) for first in range(0, count, length)]
        if executor:
            work = functools.partial(_solve_elsewhere, self, tuple(shapes))
            found = run_jobs(
                work, [(part.stop - part.start, _rows(numbers, part)) for part in parts], executor
            )
        else:

            def solve_part(part: slice, _: Callable[..., None]) -> Solved:
                return self._solve_into(
                    solved.part(part), _rows(numbers, part), weights and _rows(weights, part)
                )

            found = run_jobs(solve_part, parts, most_threads=threads)
            self._seconds = (time.process_time() - began) / max(1, count)
        for part, own in zip(parts, found, strict=True):
            solved.failures |= {part.start + case: error for case, error in own.failures.items()}
            if executor:
                solved.steps[part] = own.steps
                for key, array in own.arrays.items():
                    solved.arrays[key][part] = array
        return solved

    def _room(self, backward: bool) -> int:
        """The most cases of a chunk; 0 if each must be solved alone."""
        if backward not in self._rooms:
            floats = self._kind.floats_per_case(self._variation, backward)
            inputs = sum(self.problem.binding.sizes.values())
            self._rooms[backward] = 0 if floats is None else max(1, _CHUNK_FLOATS // (floats + inputs + 1))
        return self._rooms[backward]

    def _solve_into(self, solved: Solved, numbers: Numbers, weights: Arrays | None) -> Solved:
        """On this thread. With ``weights``, the arrays are gradients."""
        count, backward = len(solved.steps), weights is not None
        left: list[int] = []
        if room := min(self._room(backward), 1 << (count - 1).bit_length()):
            kind = self._plan(tuple(solved.arrays if weights is None else weights))[0], room, backward
            idle = self._idle.setdefault(kind, [])
            try:
                loop = idle.pop()
            except IndexError:
                loop = self._kind(self._variation, *kind)
            if count <= room:
                left = self._solve_chunk(loop, solved, numbers, weights)
            for first in range(0, count, room) if count > room else ():
                tick("cases")
                part = slice(first, first + room)
                own = self._solve_chunk(
                    loop, solved.part(part), _rows(numbers, part), weights and _rows(weights, part)
                )
                left += [first + case for case in own]
            idle.append(loop)  # one that was interrupted is dropped
        for case in left if room else range(count):
            tick("cases")
            self._solve_alone(solved, case, _rows(numbers, case), weights and _rows(weights, case))
        return solved

    def _solve_chunk(
        self, loop: CaseLoop, solved: Solved, given: Numbers, weights: Arrays | None
    ) -> list[int]:
        """Returns the cases that are left."""
        problem, count = self.problem, len(solved.steps)
        numbers = problem.completed(given)
        if len(self._variation.keys) > len(numbers):
            with np.errstate(all="ignore"):
                numbers |= self._formulas.values(problem.numbers | numbers, self.keys)
        buffers = loop.buffers if count == loop.room else _rows(loop.buffers, slice(count))
        problem.binding.write(numbers, buffers)
        chunk = Chunk(self._variation, numbers, loop.rows, count)
        chunk.status.fill(CaseStatus.WAITING)
        if self._variation.independent:
            self._screen(chunk)
        if weights is None:
            records, known = loop.forward(chunk), problem.numbers | numbers
            for key, array in solved.arrays.items():
                array[:] = problem.outputs.read(key, records, known)
        else:
            self._pull(loop, chunk, weights, solved.arrays)
        solved.steps[:] = chunk.steps
        return chunk.status.nonzero()[0].tolist()

    def _screen(self, chunk: Chunk) -> None:
        """A case that a run would refuse at its start, or would round, is left to that run."""
        if self._variation.moves_start:
            chunk.leave_alone(~chunk.bounds.start_holds())
        if self._keeps_signs and all(map(_are_plain, chunk.numbers.values())):
            return
        declared = self.problem.declared
        for rows in chunk.numbers.values():
            chunk.leave_alone(~np.isfinite(rows).all(axis=1))
        for name in declared.aliased(name for name in declared.species if name not in declared.signed):
            if name in chunk.numbers:
                chunk.leave_alone((chunk.numbers[name] < 0).any(axis=1))
        chunk.leave_alone(chunk.limiter.has_negative_constant())

    def _pull(self, loop: CaseLoop, chunk: Chunk, weights: Arrays, gradients: Arrays) -> None:
        records, direct = self.problem.outputs.transpose(weights, chunk.count)
        with np.errstate(all="ignore"):  # a case that was left has no numbers
            pulled = {key: rows + direct.get(key, 0) for key, rows in loop.backward(chunk, records).items()}
            for species, parameter, slope in self._formulas.slopes(
                {**self.problem.numbers, **chunk.numbers}, self.keys
            ):
                pulled[parameter] += slope * pulled[species]
        for key, gradient in gradients.items():
            gradient[:] = pulled[key][:, : gradient.shape[1]]

    def _solve_alone(self, solved: Solved, case: int, numbers: Numbers, weights: Arrays | None) -> None:
        try:
            solution = self._solution(numbers, solved.arrays if weights is None else (), weights is not None)
            found = (
                {key: solution[key] for key in solved.arrays}
                if weights is None
                else solution.pullback(weights, self.keys)
            )
            solved.steps[case] = solution.problem.solver.dt or np.nan
        except CrnflowError as error:
            solved.failures[case], solved.steps[case] = type(error)(str(error)), np.nan  # without its frames
            found = dict.fromkeys(solved.arrays, np.array(np.nan))
        for key, array in solved.arrays.items():
            array[case] = found[key]

    def _solution(self, numbers: Numbers, keys: Collection[Key], traced: bool) -> Solution:
        if not self._variation.independent:
            return self.problem.solve_flat(numbers, keys, traced)
        for key, flat in numbers.items():
            if not np.isfinite(flat).all():
                raise ModelError(
                    f"Expected finite numbers for {key!r}, but got {flat[~np.isfinite(flat)][0]}."
                )
        return self.problem.with_numbers(numbers).solve(outputs=keys, traced=traced)


def warn_of_failures(failures: Mapping[Any, object], count: int) -> None:
    if failures:
        first, named = next(iter(failures)), ", ".join(map(str, [*failures][:10]))
        warnings.warn(
            f"{len(failures):,} of {count:,} cases failed, and are NaN: {named}{', ...' if len(failures) > 10 else ''}. "
            f"In case {first}: {failures[first]}",
            stacklevel=3,
        )


def _are_plain(rows: Floats) -> bool:
    """Whether all are finite and not negative."""
    if rows.size == 1:  # several times quicker
        return 0 <= rows.item() < math.inf
    return rows.min(initial=0) >= 0 and rows.max(initial=0) < math.inf


def _rows(arrays: Mapping[Any, Floats], which: slice | int) -> Arrays:
    return {key: array[which] for key, array in arrays.items()}


def _solve_elsewhere(
    batch: CaseBatch, keys: tuple[Key, ...], job: tuple[int, Numbers], _: Callable[..., None]
) -> Solved:
    """On one thread, since the executor has a worker for each core."""
    return batch.solve_here(job[1], job[0], keys)
