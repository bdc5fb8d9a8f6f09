"""The steady state and 128 frequencies at level 4 with 6 exponents, here and with QuTiP."""

import time
import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from support import peer

import heom_mpi

U, MU, GAMMA, WIDTH, T, ORDER, LEVEL, RESIDUAL = 4.0, 2.0, 0.5, 2.0, 0.2, 5, 4, 1e-6
OMEGA = np.linspace(-6, 6, 128)
METHODS = (linalg.bicgstab, linalg.gcrotmk, linalg.lgmres, linalg.gmres, linalg.tfqmr)


class _TooSlow(Exception):
    pass


def _solved(matrix: Any, rhs: Any, method: Any, jacobi: bool, limit: float) -> tuple[Any, float]:
    """The solution and its seconds; infinitely many if it is late or its true residual is large."""
    started = time.perf_counter()

    def product(vector: Any) -> Any:
        if time.perf_counter() - started > limit:
            raise _TooSlow
        return matrix @ vector

    operator = linalg.LinearOperator(matrix.shape, product, dtype=complex)
    inverse = sparse.diags_array(1 / (matrix.diagonal() + 0.5)) if jacobi else None
    try:
        with np.errstate(all="ignore"):
            solution = method(operator, rhs, rtol=RESIDUAL / 2, M=inverse)[0]
    except _TooSlow:
        return None, np.inf
    good = np.linalg.norm(matrix @ solution - rhs) <= RESIDUAL * np.linalg.norm(rhs)
    return solution, time.perf_counter() - started if good else np.inf


def _fastest(matrix: Any, rhs: Any) -> tuple[Any, float, Any, bool]:
    best = (None, 60.0, None, False)
    for jacobi in (True, False):
        for method in METHODS:
            solution, seconds = _solved(matrix, rhs, method, jacobi, best[1])
            if seconds < best[1]:
                best = (solution, seconds, method, jacobi)
    return best


def compare(sample: int) -> dict[str, Any]:
    """QuTiP's side solves ``sample`` evenly spread frequencies, and its time is scaled to all."""
    bath, keys = (
        heom_mpi.Bath.lorentzian(GAMMA, WIDTH),
        {"level": LEVEL, "pade_order": ORDER, "method": "shifted"},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        heom_mpi.solve_impurity(heom_mpi.hubbard(U), bath, T, level=1, frequencies=2)  # loads PETSc
    started = time.perf_counter()
    ours = heom_mpi.solve_impurity(
        heom_mpi.hubbard(U), bath, T, omega=OMEGA, residual=RESIDUAL, **keys
    )
    our_seconds, started = time.perf_counter() - started, time.perf_counter()

    even, odd, a, levels = peer.generators(U, MU, peer.exponents(GAMMA, WIDTH, T, ORDER), LEVEL)
    building = time.perf_counter() - started
    pinned, trace = peer.pinned(even)
    state, steady, *_ = _fastest(sparse.csr_array(pinned), trace + 0j)
    source, probe = peer.source_and_probe(state, a, levels)
    identity = sparse.eye_array(len(state), format="csr")
    *_, method, jacobi = _fastest(-1j * identity - odd, source)
    seconds, difference = 0.0, 0.0
    for index in ((np.arange(sample) + 0.5) * len(OMEGA) / sample).astype(int):
        solution, taken = _solved(
            -1j * OMEGA[index] * identity - odd, source, method, jacobi, np.inf
        )
        seconds += taken * len(OMEGA) / sample
        difference = max(difference, abs(-1j * probe @ solution - ours.G[0, index, 0, 0]))
    return {
        "ours": our_seconds,
        "theirs": building + steady + seconds,
        "building": building,
        "solver": method.__name__ + " with Jacobi" * jacobi,
        "difference": difference,
    }
