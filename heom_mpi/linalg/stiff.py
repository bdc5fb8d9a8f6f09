"""SciPy's backward differentiation formulas, with Krylov solves in place of an LU factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from heom_mpi._types import Array


class KrylovBDF(BDF):
    """Integrates dy/dt = -A(t) y = ``derivative(t, y)``, where A is too large to factorise.

    ``solve(t, shift, b, residual)`` returns x with (A(t) + shift) x = b, to that relative residual.
    Each step's equation is met to ``goal`` in length. The ``options`` are those of ``BDF``.
    """

    def __init__(
        self,
        derivative: Callable[[float, Array], Array],
        solve: Callable[[float, float, Array, float], Array],
        goal: float,
        start: float,
        vector: Array,
        end: float,
        **options: Any,
    ) -> None:
        now = start

        def noting_time(time: float, state: Array) -> Array:
            nonlocal now
            now = time
            return derivative(time, state)

        def correction(step: float, missing: Array) -> Array:
            size = float(np.linalg.norm(missing))
            if size <= goal:  # which ends Newton's iteration
                return np.zeros_like(missing)
            return solve(now, 1 / step, missing / step, goal / size / 2)

        no_matrix = sparse.csc_matrix((len(vector), len(vector)))
        super().__init__(noting_time, start, vector, end, jac=no_matrix, **options)
        # BDF asks for solve_lu(lu(I - c J), b), just after a derivative at the step's end. With
        # these numbers for I and J, the "factors" are c itself.
        self.I = 0.0
        self.J = -1.0
        self.lu = float
        self.solve_lu = correction
