"""CVODE through its C interface, with compiled callbacks. scikit-sundae, which ships it, takes only Python ones."""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_int64, c_long, c_void_p
from typing import Any

import numpy as np

from crnflow._progress import tick
from crnflow.codegen import callback_addresses
from crnflow.model import Floats
from crnflow.solvers._adaptive.system import Evaluation, Tolerances

_BDF, _TO_THE_TIME, _TOO_MUCH_WORK = 2, 1, -1
_STEPS_PER_CALL = 20_000  # Ctrl-C is noticed only between calls

_P = c_void_p
#: The result and the arguments in SUNDIALS 7. An index has 32 or 64 bits, and either fits the register.
_PROTOTYPES = {
    "SUNContext_Create": (c_int, _P, _P),
    "SUNContext_ClearErrHandlers": (c_int, _P),
    "SUNContext_Free": (c_int, _P),
    "N_VMake_Serial": (_P, c_int64, _P, _P),
    "N_VDestroy": (None, _P),
    "N_VGetArrayPointer": (_P, _P),
    "SUNDenseMatrix": (_P, c_int64, c_int64, _P),
    "SUNDenseMatrix_Data": (_P, _P),
    "SUNMatDestroy": (None, _P),
    "SUNLinSol_Dense": (_P, _P, _P, _P),
    "SUNLinSolFree": (c_int, _P),
    "CVodeCreate": (_P, c_int, _P),
    "CVodeInit": (c_int, _P, _P, c_double, _P),
    "CVodeSVtolerances": (c_int, _P, c_double, _P),
    "CVodeSetUserData": (c_int, _P, _P),
    "CVodeSetLinearSolver": (c_int, _P, _P, _P),
    "CVodeSetJacFn": (c_int, _P, _P),
    "CVodeSetMaxNumSteps": (c_int, _P, c_long),
    "CVodeSetMaxHnilWarns": (c_int, _P, c_int),
    "CVodeSetMaxStep": (c_int, _P, c_double),
    "CVodeSetStopTime": (c_int, _P, c_double),
    "CVode": (c_int, _P, c_double, _P, _P, c_int),
    "CVodeFree": (None, _P),
}


@functools.cache
def library() -> ctypes.CDLL | None:
    """None where the functions cannot be reached, as on Windows, or might have other signatures."""
    try:
        from sksundae import _cy_common, _cy_cvode

        built = _cy_common.config
        if not built["SUNDIALS_VERSION"].startswith("7.") or built["SUNDIALS_FLOAT_TYPE"] != "double":
            return None
        found = ctypes.CDLL(_cy_cvode.__file__)
        for name, (result, *arguments) in _PROTOTYPES.items():
            function = getattr(found, name)
            function.restype, function.argtypes = result, arguments
    except (ImportError, OSError, AttributeError, KeyError):
        return None
    return found


def native_cvode(
    evaluation: Evaluation, start: Floats, times: Floats, tolerances: Tolerances
) -> Floats | None:
    """y at each of ``times`` by BDF steps with a dense Jacobian, or None if CVODE is missing or gives up."""
    if (sundials := library()) is None:
        return None
    system, size = evaluation.system, len(start)
    right_side, jacobian = callback_addresses(system.laws.shapes, *_accessors(sundials))
    table = evaluation.callback_table(system.columns * size + system.rows)
    y, absolute = np.array([start, tolerances.absolute])
    with contextlib.ExitStack() as stack:
        context = c_void_p()
        if sundials.SUNContext_Create(None, byref(context)):
            return None
        stack.callback(sundials.SUNContext_Free, byref(context))
        sundials.SUNContext_ClearErrHandlers(context)  # they print

        def owned(made: int | None, free: Callable[[int], Any]) -> int:
            if not made:
                raise MemoryError
            stack.callback(free, made)
            return made

        vector, errors = (
            owned(sundials.N_VMake_Serial(size, each.ctypes.data, context), sundials.N_VDestroy)
            for each in (y, absolute)
        )
        matrix = owned(sundials.SUNDenseMatrix(size, size, context), sundials.SUNMatDestroy)
        linear = owned(sundials.SUNLinSol_Dense(vector, matrix, context), sundials.SUNLinSolFree)
        solver = owned(
            sundials.CVodeCreate(_BDF, context), lambda made: sundials.CVodeFree(byref(c_void_p(made)))
        )
        if (
            sundials.CVodeInit(solver, right_side, times[0], vector)
            or sundials.CVodeSVtolerances(solver, tolerances.relative, errors)
            or sundials.CVodeSetUserData(solver, table.address)
            or sundials.CVodeSetLinearSolver(solver, linear, matrix)
            or sundials.CVodeSetJacFn(solver, jacobian)
            or sundials.CVodeSetMaxNumSteps(solver, min(_STEPS_PER_CALL, tolerances.most_steps))
            or sundials.CVodeSetMaxHnilWarns(solver, -1)
            or sundials.CVodeSetMaxStep(solver, tolerances.longest_step or 0.0)
            or sundials.CVodeSetStopTime(solver, times[-1])
        ):
            return None
        return _through(times, functools.partial(sundials.CVode, solver), vector, y, tolerances.most_steps)


def _through(
    times: Floats, advance: Callable[..., int], vector: int, y: Floats, most_steps: int
) -> Floats | None:
    found, reached = np.empty((len(times), len(y))), c_double()
    found[0], pointer = y, byref(reached)
    for row, time in enumerate(times[1:].tolist(), start=1):
        steps, before = 0, -math.inf
        while (flag := advance(time, vector, pointer, _TO_THE_TIME)) < 0:
            steps += _STEPS_PER_CALL
            if flag != _TOO_MUCH_WORK or steps >= most_steps or reached.value <= before:
                return None
            before = reached.value
            tick("time")
        found[row] = y
    return found if np.isfinite(found).all() else None


@functools.cache
def _accessors(sundials: ctypes.CDLL) -> list[Any]:
    return [
        ctypes.cast(each, c_void_p).value
        for each in (sundials.N_VGetArrayPointer, sundials.SUNDenseMatrix_Data)
    ]
