"""SciPy's backward differentiation formulas, with Krylov solves in place of an LU factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import sparse
from scipy.integrate import BDF

from heom_mpi._types import Array
from heom_mpi.errors import HeomError

# The relative residual of a solve, however small its step's error is. The integrator extrapolates
# from its last steps, so noise in them would grow until the steps shrink to nothing.
LOOSEST = 0.05
# Above the second order the formulas amplify a weakly damped oscillation whose period is a few
# steps. It then lives on at the size of the tolerance, and keeps the steps from growing. So if many
# steps remain, some are taken at the second order, after a wait that doubles each time.
STABLE_ORDER = 2
STABLE_STEPS = 60
FIRST_WAIT = 100  # steps
MANY_STEPS = 600
# The attributes of BDF that are used here, and that SciPy does not document. They are the same from
# its version 1.15 to 1.18. A BDF that ignored them would crawl on with a Jacobian of zero.
UNDOCUMENTED = {"D", "I", "J", "lu", "solve_lu", "LU", "order", "h_abs"}


class KrylovBDF(BDF):
    """Integrates dy/dt = -A(t) y = ``derivative(t, y)``, where A is too large to factorise.

    ``solve(t, shift, b, residual)`` returns x with (A(t) + shift) x ~ b, to that relative residual.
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
        solved_at: float | None = None

        def noting_time(time: float, state: Array) -> Array:
            nonlocal now
            now = time
            return derivative(time, state)

        def correction(step: float, missing: Array) -> Array:
            nonlocal solved_at
            self._is_heeded = True
            size = float(np.linalg.norm(missing))
            if size == 0 or (size <= goal and solved_at == now):  # this ends Newton's iteration
                return np.zeros_like(missing)
            solved_at = now
            return solve(now, 1 / step, missing / step, min(goal / size / 2, LOOSEST))

        no_matrix = sparse.csc_array((len(vector), len(vector)))
        super().__init__(noting_time, start, vector, end, jac=no_matrix, **options)
        _require_known_bdf(vars(self).keys() >= UNDOCUMENTED)
        self._is_heeded = False
        self.D[2:] = 0  # BDF leaves these differences unset, and may warn of what it finds there
        # BDF asks for solve_lu(lu(I - c J), b), just after a derivative at the step's end. With
        # these numbers for I and J, the "factors" are c itself.
        self.I = 0.0
        self.J = -1.0
        self.lu = float
        self.solve_lu = correction
        self._wait = FIRST_WAIT
        self._countdown = FIRST_WAIT  # negative during the stable steps

    def _step_impl(self) -> tuple[bool, str | None]:
        """Takes one step, which now and then is of the ``STABLE_ORDER`` at most."""
        self._countdown -= 1
        if self._countdown < 0:
            is_far = self.t_bound - self.t > MANY_STEPS * self.h_abs
            if self._countdown < -STABLE_STEPS or (self._countdown == -1 and not is_far):
                self._wait *= 2
                self._countdown = self._wait
            elif self.order > STABLE_ORDER:
                self.order: int = STABLE_ORDER
                self.LU = None
        has_succeeded, message = super()._step_impl()
        _require_known_bdf(self._is_heeded or not has_succeeded)
        return has_succeeded, message


def _require_known_bdf(is_known: bool) -> None:
    """Refuses a SciPy whose BDF works in another way than ``KrylovBDF`` assumes."""
    if not is_known:
        raise HeomError(
            f"the BDF integrator of SciPy {scipy.__version__} does not take our linear solves; "
            "dynamics needs a SciPy from 1.15 to 1.18"
        )
