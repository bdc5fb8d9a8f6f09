"""A biased dot that fills while its gate oscillates, here and with QuTiP, to the same error."""

import math
import time
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import qutip
from qutip.solver.heom import FermionicBath, HEOMSolver
from support import peer

import heom_mpi
from benchmarks.measurement import Measurement

U, GAMMA, WIDTH, T, VOLTAGES = 5.0, 0.5, 5.0, 1.0, (2.0, -2.0)
AMPLITUDE, FREQUENCY = 2.0, 3.0
TIMES = np.linspace(0, 2.5, 51)
COUPLING = 2.0  # about E_0, the unit of a current's error
ACCURACY = 0.2  # even the loosest takes three rungs, and so is far better than it says
ROUGH = 3e-3  # an error that three tiers meet
MOST_ADOS = 50_000  # the next hierarchies take QuTiP minutes
SAME_ERROR = 1.5  # the factor that its integrator may add
DEPTHS, ORDERS = range(2, 5), range(1, 6)
TOLERANCES = (3e-4, 3e-5, 3e-6)  # of QuTiP's integrator, which gets the loosest that serves


@cache
def _ours(**solver: Any) -> np.ndarray:
    """Returns n_up, <n_up n_down> and the currents over E_0, indexed (time, curve)."""
    lead = {"gamma": GAMMA, "width": WIDTH}
    drive = {"key": "mu", "shape": "sine", "amplitude": AMPLITUDE, "frequency": FREQUENCY}
    steps = {"max_time": TIMES[-1], "time_steps": len(TIMES) - 1}
    config = {
        "model": {"U": U, "temperature": T},
        "bath": [lead | {"voltage": voltage} for voltage in VOLTAGES],
        "dynamics": steps | {"initial": "empty", "drive": drive},
        "solver": solver,
    }
    found = heom_mpi.run(config).dynamics
    curves = (found["occupations"][:, 0], found["double_occupancy"], found["current"] / COUPLING)
    return np.hstack(curves)


def _cheapest(error: float, exact: np.ndarray) -> tuple[int, int, float]:
    """Returns the depth and the Padé order with the fewest ADOs that reach an error, and theirs.

    If none within ``MOST_ADOS`` does, it is the one that comes closest. Our solver finds them,
    since with both keys it has QuTiP's very hierarchy.
    """

    def ados(keys: tuple[int, int]) -> int:
        return sum(math.comb(8 * (keys[1] + 1), tier) for tier in range(keys[0] + 1))

    def missed(keys: tuple[int, int]) -> float:
        return np.abs(_ours(level=keys[0], pade_order=keys[1], residual=1e-6) - exact).max()

    allowed = [keys for keys in product(DEPTHS, ORDERS) if ados(keys) <= MOST_ADOS]
    best = min(allowed, key=lambda keys: (max(missed(keys), error), ados(keys)))
    return *best, missed(best)


def _theirs(depth: int, order: int) -> HEOMSolver:
    up, down = (qutip.fdestroy(2, spin) for spin in range(2))
    n_up, n_down = up.dag() * up, down.dag() * down
    gate = qutip.coefficient(lambda t: -AMPLITUDE * math.sin(FREQUENCY * t))
    terms = [U * n_up * n_down - U / 2 * (n_up + n_down), [n_up + n_down, gate]]
    baths = [
        FermionicBath(a, *peer.exponents(GAMMA, WIDTH, T, order, voltage), tag=lead)
        for lead, voltage in enumerate(VOLTAGES)
        for a in (up, down)
    ]
    return HEOMSolver(qutip.QobjEvo(terms), baths, depth, options={"progress_bar": False})


def _propagated(solver: HEOMSolver, tolerance: float) -> np.ndarray:
    """Returns QuTiP's curves, as ``_ours`` does. Its default method, Adams, is its fastest here."""
    solver.options = {"rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
    number = qutip.fdestroy(2, 0).dag() * qutip.fdestroy(2, 0)
    double = number * qutip.fdestroy(2, 1).dag() * qutip.fdestroy(2, 1)
    first_tier = [(k, solver.ados.exps(k)[0]) for k in solver.ados.filter(level=1)]

    def measured(_: float, state: Any) -> list[float]:
        currents = np.zeros(len(VOLTAGES))
        for label, exponent in first_tier:
            if exponent.type.name == "-":
                currents[exponent.tag] += 2 * (exponent.Q.dag() * state.extract(label)).tr().imag
        return [*qutip.expect([number, double], state.rho), *currents / COUPLING]

    empty = qutip.basis([2, 2], [0, 0]).proj()
    return np.real(solver.run(empty, TIMES, e_ops=[measured]).expect[0])


def compare() -> Iterator[Measurement]:
    """Our whole run, against QuTiP's one cheapest solve whose true error is as small, or ROUGH.

    The search for that solve does not count in QuTiP's time, while our error estimate counts.
    """
    exact = _ours(accuracy=2e-5)
    started = time.perf_counter()
    ours = _ours(accuracy=ACCURACY)
    our_seconds = time.perf_counter() - started
    our_error = np.abs(ours - exact).max()
    for name, error in (("at equal error", our_error), (f"if {ROUGH:g} will do", ROUGH)):
        depth, order, least = _cheapest(error, exact)
        started = time.perf_counter()
        solver = _theirs(depth, order)
        building = time.perf_counter() - started
        for tolerance in TOLERANCES:
            started = time.perf_counter()
            missed = np.abs(_propagated(solver, tolerance) - exact).max()
            seconds = building + time.perf_counter() - started
            if missed <= SAME_ERROR * max(error, least):
                break
        detail = (
            f"{our_seconds:.2f} s for an error of {our_error:.1e}, against {seconds:.1f} s for "
            f"{missed:.1e} (depth {depth}, Padé order {order}; {building:.1f} s to build)"
        )
        yield Measurement(f"A driven dot, {name}", seconds / our_seconds, detail)
