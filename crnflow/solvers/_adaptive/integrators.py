"""The choice of integrator for a span without jumps, and the two that call back through Python."""

import importlib.util
import warnings

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

from crnflow._progress import tick
from crnflow.model import Floats
from crnflow.solvers._adaptive.native import native_cvode
from crnflow.solvers._adaptive.system import Evaluation, Tolerances

CHEAP_FACTORS = 5e7  # unknowns times the square of the band
_NATIVE_RTOL = 1e-9  # below it, LSODA's high orders are far more accurate in about the same time
_NATIVE_SIZE = 50  # unknowns; with more, calls through Python cost less than dense factors
_FEW = 20  # unknowns, for which dense factors are quicker than banded ones
_MILD_TRANSFERS = 30.0


class Stalled(Exception):
    """The integrator could not go on from where the evaluation was last."""


def integrate(
    evaluation: Evaluation, start: Floats, times: Floats, tolerances: Tolerances, differentiated: bool
) -> Floats:
    """y at each of ``times``. A problem that is ``differentiated`` gets values and slopes from one integrator."""
    system = evaluation.system
    native = (
        evaluation.backend == "numba"
        and not differentiated
        and system.size <= _NATIVE_SIZE
        and tolerances.relative >= _NATIVE_RTOL
    )
    # What CVODE gives up on is left to LSODA, which finds the fault if there is one.
    if native and (found := native_cvode(evaluation, start, times, tolerances)) is not None:
        return found
    narrow = system.size * system.band**2 <= CHEAP_FACTORS
    return (_lsoda if narrow or not importlib.util.find_spec("sksundae") else _cvode)(
        evaluation, start, times, tolerances
    )


def _lsoda(evaluation: Evaluation, start: Floats, times: Floats, tolerances: Tolerances) -> Floats:
    """Adams or BDF steps, as the stiffness changes, with a dense or a banded Jacobian."""
    system = evaluation.system
    banded = max(3 * system.band, _FEW) < len(start) or evaluation.copies > 2
    size, height = (system.size, 2 * system.band + 1) if banded else (len(start), len(start))
    places = (system.rows - system.columns + system.band if banded else system.rows) * size + system.columns

    flat = np.empty(height * size)
    matrix = flat.reshape(height, size)

    def jacobian(y: Floats, t: float) -> Floats:
        tick("time")
        evaluation.add_up_jacobian(y, t, places, flat)
        if evaluation.copies == 1:
            return matrix
        if banded:
            return np.tile(matrix, evaluation.copies)
        matrix[system.size :, system.size :] = matrix[: system.size, : system.size]
        return matrix

    band = system.band if banded else None
    with warnings.catch_warnings(action="ignore", category=scipy.integrate.ODEintWarning):
        found, report = scipy.integrate.odeint(
            evaluation.derivative, start, times, Dfun=jacobian, ml=band, mu=band, rtol=tolerances.relative,
            atol=tolerances.absolute, tcrit=times[-1:], hmax=tolerances.longest_step or 0.0, mxstep=tolerances.most_steps,
            full_output=True,
        )  # fmt: skip
    # When its step shrinks to nothing, LSODA reports success at the time that it got to.
    if (
        report["message"] != "Integration successful."
        or (report["tcur"] < times[1:] - 1e-12 * np.abs(times).max()).any()
    ):
        raise Stalled
    return found


def _cvode(evaluation: Evaluation, start: Floats, times: Floats, tolerances: Tolerances) -> Floats:
    """BDF steps whose linear systems are solved by GMRES, for graphs with no narrow band."""
    from sksundae.cvode import CVODE, CVODEPrecond

    def derivative(t: float, y: Floats, out: Floats) -> None:
        out[:] = evaluation.derivative(y, t)
        tick("time")

    preconditioner = _Preconditioner(evaluation)
    solver = CVODE(
        derivative, linsolver="gmres", precond=CVODEPrecond(preconditioner.prepare, preconditioner.apply),
        rtol=tolerances.relative, atol=tolerances.absolute, max_step=tolerances.longest_step or 0.0,
        max_num_steps=tolerances.most_steps,
    )  # fmt: skip
    solver.init_step(times[0], start)
    found = [start]
    for time in times[1:]:
        if not (reached := solver.step(time, tstop=times[-1])).success:
            raise Stalled
        found.append(reached.y)
    return np.array(found)


class _Preconditioner:
    """Factors of 1 − γ J: within each node while the transfers are mild over a step, else of all of it."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, self._system = evaluation, evaluation.system
        nodes = self._system.order % self._system.slots.layout.node_count
        self._local = nodes[self._system.rows] == nodes[self._system.columns]

    def prepare(self, t: float, y: Floats, _: Floats, reuse: bool, renewed: list[bool], gamma: float) -> None:
        system, local = self._system, self._local
        if not reuse:
            self._entries = self._evaluation.jacobian_entries(y, t)
        renewed[0] = not reuse
        transfers = np.bincount(system.rows[~local], np.abs(self._entries[~local]), system.size)
        mild = gamma * transfers.max() < _MILD_TRANSFERS
        kept = local if mild else slice(None)
        jacobian = scipy.sparse.csc_array(
            (self._entries[kept], (system.rows[kept], system.columns[kept])), shape=(system.size,) * 2
        )
        matrix = scipy.sparse.eye_array(system.size, format="csc") - gamma * jacobian
        try:
            self._factors = scipy.sparse.linalg.splu(
                matrix, "NATURAL" if mild and not local.all() else "MMD_AT_PLUS_A"
            )
        except RuntimeError:
            raise Stalled from None

    def apply(
        self,
        t: float,
        y: Floats,
        _: Floats,
        right: Floats,
        out: Floats,
        gamma: float,
        delta: float,
        side: int,
    ) -> None:
        out[:] = self._factors.solve(right.reshape(-1, self._system.size).T).T.ravel()
