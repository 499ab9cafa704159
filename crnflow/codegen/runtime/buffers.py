"""Arrays that start on a cache line, so that vector loads and stores do not straddle two."""

import ctypes
import math

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen.schedule.region import LINE, PAGE

NOTHING, NO_ROWS = np.zeros(0), np.zeros((0, 0))


def aligned_zeros(*shape: int) -> Floats:
    count = math.prod(shape)
    spare = np.zeros(count + LINE)
    skip = -(ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) // 8) % LINE
    return spare[skip : skip + count].reshape(shape)


def aligned_copy(array: Floats) -> Floats:
    copy = aligned_zeros(*array.shape)
    copy[:] = array
    return copy


def aligned_rows(count: int, size: int) -> Floats:
    return aligned_zeros(count, row_pitch(size))[:, :size]


def row_pitch(size: int) -> int:
    """Successive rows lie half a page apart, unless they are short: a load waits on any store at its place in a page."""
    return size + (-size % LINE if size < PAGE // 2 else (PAGE // 2 - size) % PAGE)
