"""The task that carries one hierarchy forward in time, by one of SciPy's integrators.

A long propagation is cut into *legs* of a fixed amount of work. Between two, rank 0 has the state,
and can save it or give it to another rank.

BDF is taken unless RK45 needs fewer products, and both stop at every kink of a drive. A steady
start is Lambda's null vector, since a state from detailed balance would drift. That state serves
only if the null vector hinges on a very slow rate.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import scipy  # its integrators load slowly, so they are named only where they are used

from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import Stopped
from heom_mpi.heom.dynamics.equations import DrivenEquations, DrivenGenerator
from heom_mpi.heom.impurity.workspace import Worker
from heom_mpi.linalg.krylov.checked import Solvers

# A leg has so many entries in all its products, which takes some seconds. It has at least so many
# products, since it begins by assembling the generator.
LEG_ENTRIES = 4e9
LEG_PRODUCTS = 1000
CALL_ENTRIES = 50_000  # that would take as long as the Python around one product
DENSE_NODES = 6  # within a step, both integrators have polynomials of degree 5 at most
SOLVE_SHARE = 0.3  # of the tolerance, for the linear solve of an implicit step
STALE = 0.1  # of its shift: how far Lambda may move before that solve gets a new matrix
PASSES_PER_SOLVE = 5  # besides two in each iteration: for the pivots, and a true residual
BLOWN_UP = 1e6  # the length of a state that no stable hierarchy reaches


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """How far a propagation has come: to the state ``vector`` at the ``time``.

    ``values`` has the measurements so far, indexed (time, probe). The vector is empty before the
    start and after the end, which comes early if the state blows up. It ``has_bad_start`` if a
    solve for the steady state has failed. ``products`` counts the passes over Lambda.
    """

    values: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=complex))
    vector: Array = field(default_factory=lambda: np.zeros(0, dtype=complex))
    time: float = 0.0
    has_ended: bool = False
    has_bad_start: bool = False
    products: int = 0


def propagate(worker: Worker, equations: DrivenEquations, earlier: Trajectory) -> Trajectory:
    """Returns the trajectory after one more leg, or up to a stop. It is a task."""
    leg = _Leg(worker, equations, earlier)
    with suppress(Stopped):  # rank 0 hears of it before the next wave, and has this state by then
        leg.run()
    return leg.trajectory()


class _Leg:
    """One leg of a propagation on one rank."""

    def __init__(self, worker: Worker, equations: DrivenEquations, earlier: Trajectory) -> None:
        self._worker = worker
        self._group = worker.ranks.group(1)
        self._equations = equations
        self._reached = earlier
        self._values = [earlier.values] if len(earlier.values) else []
        self._measured = len(earlier.values)
        self._products = 0
        self._last_before_stop = 0.0
        self._solvers: Solvers | None = None
        self._solvers_at = np.zeros(len(equations.waveforms))  # the drives' strengths

    def trajectory(self) -> Trajectory:
        """Returns the trajectory up to the last step."""
        reached = self._reached
        return replace(
            reached,
            values=np.concatenate(self._values) if self._values else reached.values,
            vector=reached.vector[:0] if reached.has_ended else reached.vector,
            products=reached.products + self._products,
        )

    def run(self) -> None:
        """Integrates from stop to stop, until the end or until the leg's work is done."""
        self._group.stop_if_asked()
        self._generator = generator = DrivenGenerator(self._equations, self._group)
        if not len(self._reached.vector):
            self._start()
        most = max(LEG_PRODUCTS, LEG_ENTRIES / (generator.entries + CALL_ENTRIES))
        try:
            while not self._reached.has_ended and self._products < most:
                integrator = self._integrator()
                while integrator.status == "running" and self._products < most:
                    integrator.step()
                    self._record(integrator)
                vars(integrator).clear()  # its vectors would wait for the garbage collector
        finally:
            self._close_solvers()

    def _start(self) -> None:
        """Finds the state at t = 0."""
        initial = self._equations.initial
        if initial is not None:
            self._reached = Trajectory(vector=self._generator.product_state(initial))
        else:
            steady = self._generator.null_vector(self._worker.backend)
            self._worker.iterations += steady.iterations
            has_failed = not steady.residual <= self._equations.steady_residual
            self._reached = Trajectory(vector=steady.vector, has_bad_start=has_failed)

    def _integrator(self) -> "scipy.integrate.OdeSolver":
        """Returns an integrator from the present state to the next stop."""
        equations = self._equations
        start = self._reached.time
        stop = float(equations.stops[np.searchsorted(equations.stops, start, "right")])
        self._last_before_stop = float(np.nextafter(stop, 0))
        frequency = max((each.frequency for each in equations.waveforms), default=0.0)
        # SciPy takes the mean square of the errors, and this their sum. A wide band's current
        # magnifies those of tier 1.
        magnified = np.maximum(1, abs(self._generator.probes).sum(axis=0))
        options = {
            "atol": equations.tolerance / np.sqrt(len(self._generator)) / magnified,
            "rtol": 1e-13,
            "max_step": 1 / frequency if frequency else np.inf,
        }
        span = (start, self._reached.vector, stop)
        if equations.is_stiff:
            from heom_mpi.linalg.stiff import KrylovBDF  # it loads SciPy's integrators

            goal = SOLVE_SHARE * equations.tolerance / magnified.max()
            return KrylovBDF(self._derivative, self._solve, goal, *span, **options)
        return scipy.integrate.RK45(self._derivative, *span, **options)

    def _strengths(self, time: float) -> tuple[float, ...]:
        """Returns the drives' values. At the stop they are still those before any jump."""
        return self._generator.strengths(min(time, self._last_before_stop))

    def _derivative(self, time: float, vector: Array) -> Array:
        """Returns -Lambda(t) vector."""
        self._group.watch(self._products)
        self._products += 1
        product = self._generator.multiply(self._strengths(time), vector)
        return np.negative(product, out=product)

    def _solve(self, time: float, shift: float, source: Array, residual: float) -> Array:
        """Returns x with (Lambda + shift) x = source, for a Lambda that is close to Lambda(t).

        Newton's iteration makes up for the difference.
        """
        strengths = self._strengths(time)
        moved = np.abs(strengths - self._solvers_at) @ self._generator.sizes
        if self._solvers is None or moved > STALE * shift:
            self._close_solvers()
            rows = self._generator.rows(strengths)
            factor_shift = self._equations.undriven.factor_shift
            self._solvers = Solvers(self._worker.backend, rows, factor_shift)
            self._solvers_at = np.array(strengths)
        (solution,) = self._solvers.solve(shift, [source], [], residual)
        self._group.stop_if_asked()
        self._worker.iterations += solution.iterations
        self._products += PASSES_PER_SOLVE + 2 * solution.iterations
        return solution.vector

    def _close_solvers(self) -> None:
        if self._solvers:
            self._solvers.close()

    def _record(self, integrator: "scipy.integrate.OdeSolver") -> None:
        """Takes over the state after a step, and measures it at the times within that step."""
        if integrator.status == "failed" or not np.linalg.norm(integrator.y) < BLOWN_UP:
            integrator.status = "failed"
            self._reached = replace(self._reached, has_ended=True)
            return
        times = self._equations.times
        passed = int(np.searchsorted(times, integrator.t, "right"))
        if passed > self._measured:
            self._values.append(self._measurements(integrator, times[self._measured : passed]))
            self._measured = passed
        self._reached = replace(
            self._reached, vector=integrator.y, time=integrator.t, has_ended=passed == len(times)
        )

    def _measurements(self, integrator: "scipy.integrate.OdeSolver", times: RealGrid) -> Array:
        """Returns the probes' values at some times within the last step, indexed (time, probe)."""
        states = integrator.dense_output()
        if len(times) <= DENSE_NODES:
            return (self._generator.probes @ states(times)).T
        nodes = np.linspace(times[0], times[-1], DENSE_NODES)
        at_nodes = self._measurements(integrator, nodes)
        return scipy.interpolate.BarycentricInterpolator(nodes, at_nodes)(times)
