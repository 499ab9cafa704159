"""The exact left null space of a sparse matrix."""

import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse only once it is used

Vector = dict[int, Any]

_MOST_TIDYING = 2_000_000  # pairs of a negative weight and a law


def left_null_space(matrix: Any) -> Any:
    """As rows of a sparse array, a basis of the vectors w with w @ matrix = 0, in whole numbers.

    Each column is an equation for w. SymPy's own elimination fills in along a chain, and takes quadratic time.
    """
    columns = scipy.sparse.csc_array(matrix)
    rows, starts = columns.indices.tolist(), columns.indptr.tolist()
    numbers = [
        int(x) if x.is_integer() else Fraction(repr(x)).limit_denominator(10**12)
        for x in columns.data.tolist()
    ]
    solved: dict[int, Vector] = {}  # a weight in terms of those that are still free
    users: dict[int, set[int]] = {row: set() for row in range(columns.shape[0])}
    for start, stop in itertools.pairwise(starts):
        equation: Vector = {}
        for row, number in zip(rows[start:stop], numbers[start:stop], strict=True):
            _add(equation, solved.get(row, {row: 1}), number)
        if not equation:
            continue
        # The least used weight goes, so that few others are rewritten; of those, the last declared.
        pivot = min(equation, key=lambda row: (len(users[row]), -row))
        divisor = equation.pop(pivot)
        solved[pivot] = {row: _simplest(Fraction(-number) / divisor) for row, number in equation.items()}
        for user in users.pop(pivot):
            _add(solved[user], solved[pivot], solved[user].pop(pivot, 0))
            for row in solved[pivot]:
                users[row].add(user)
        for row in solved[pivot]:
            users[row].add(pivot)
    basis = [
        {free: 1} | {user: solved[user][free] for user in using if free in solved[user]}
        for free, using in users.items()
    ]
    laws = sorted((_whole(law) for law in _tidied(basis)), key=list)
    weights, places = (
        [float(weight) for law in laws for weight in law.values()],
        [row for law in laws for row in law],
    )
    ends = np.cumsum([0, *map(len, laws)])
    return scipy.sparse.csr_array((weights, places, ends), shape=(len(laws), columns.shape[0]), dtype=float)


def _add(target: Vector, source: Vector, multiple: Any) -> None:
    for row, number in source.items() if multiple else ():
        if total := target.get(row, 0) + multiple * number:
            target[row] = total
        else:
            del target[row]


def _simplest(number: Fraction) -> Any:
    return number.numerator if number.denominator == 1 else number


def _tidied(basis: list[Vector]) -> list[Vector]:
    """Add laws without negative weights to those with some, so that most read as the total of a part."""
    work, improved = 0, True
    while improved and work < _MOST_TIDYING:
        improved = False
        positive: dict[int, list[Vector]] = {}
        for law in basis:
            for row in law if min(law.values()) > 0 else ():
                positive.setdefault(row, []).append(law)
        for law in basis:
            negative = [row for row, weight in law.items() if weight < 0]
            if negative and all(row in positive for row in negative):
                for row in negative:
                    if law.get(row, 0) < 0:
                        shortest = min(positive[row], key=len)
                        _add(law, shortest, _simplest(Fraction(-law[row]) / shortest[row]))
                        work += len(shortest)
                improved = True
    return basis


def _whole(law: Vector) -> dict[int, int]:
    scale = math.lcm(*(weight.denominator for weight in law.values()))
    divisor = math.gcd(*(int(weight * scale) for weight in law.values()))
    return {row: int(law[row] * scale) // divisor for row in sorted(law)}
