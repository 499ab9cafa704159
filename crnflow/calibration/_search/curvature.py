"""The curvature that a search steps by: Fisher's information, plus a secant estimate S of what that leaves out.

After a step s that changed the gradient by y, of which the information does not explain y#, and with e = y# - S s,

    S += (e yᵀ + y eᵀ) / yᵀs - (eᵀs) y yᵀ / (yᵀs)².

Dennis, Gay and Welsch (1981), "An adaptive nonlinear least-squares algorithm", ACM Transactions on Mathematical
Software 7, 348-368.
"""

import numpy as np

from crnflow._arrays import Floats

_NEAR = 2.0  # a gain in the log-likelihood, below which the search is taken to be in a valley


class SecantHessian:
    """Fisher's information, plus what the steps so far show that it leaves out.

    Without that a search creeps along directions in which the data say little. A cost with corners would mislead
    the estimate, and goes without.
    """

    def __init__(self, count: int, is_smooth: bool) -> None:
        self._is_smooth = is_smooth
        self._added = np.zeros((count, count))
        self._last: tuple[Floats, float, Floats, Floats] | None = None

    def root_at(self, point: Floats, cost: float, gradient: Floats, root: Floats) -> Floats:
        """A square root of the curvature, from one of the information."""
        information = root.T @ root
        if not self._is_smooth or self._last is None or self._last[1] - cost > _NEAR:
            self._added[:] = 0.0
        else:
            step, change = point - self._last[0], gradient - self._last[2]
            self._learn(step, change, change - (information + self._last[3]) @ step / 2)
        self._last = point, cost, gradient, information
        if not self._added.any():
            return square_root(root)
        values, vectors = np.linalg.eigh(information + self._added)
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

    def _learn(self, step: Floats, change: Floats, unexplained: Floats) -> None:
        if claimed := step @ self._added @ step:
            self._added *= min(1.0, abs(float(step @ unexplained / claimed)))
        if (bend := change @ step) > 0:
            error, along = unexplained - self._added @ step, change / bend
            self._added += (
                np.outer(error, along) + np.outer(along, error) - (error @ step) * np.outer(along, along)
            )


def square_root(matrix: Floats) -> Floats:
    """A square matrix whose own square, AᵀA, is that of a tall one."""
    count = matrix.shape[1]
    upper = np.linalg.qr(matrix, mode="r")
    return np.vstack([upper, np.zeros((count - len(upper), count))])
