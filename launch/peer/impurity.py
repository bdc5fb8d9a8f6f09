"""One Kanamori impurity, by Seth et al., Comput. Phys. Commun. 200, 274 (2016)."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from triqs.atom_diag import trace_rho_op
from triqs.operators import Operator, c, c_dag, dagger, n
from triqs.operators.util import U_matrix_kanamori, h_int_kanamori
from triqs_cthyb import Solver

from peer.spin_orbit import BASES, L_DOT_S

SPINS, FREQUENCIES, LEGENDRE = ("up", "down"), 1025, 40
MOVES_PER_CYCLE, WARM_UP = 50, 3000  # the cycles before any measurement


@dataclass(frozen=True)
class Sample:
    """Means over the spins. ``green`` is indexed (frequency, orbital).

    In the basis j, it and the ``occupations`` are those of that basis's three pairs of states.
    """

    green: np.ndarray
    occupations: np.ndarray
    double_occupancy: np.ndarray
    sign: float


def matsubara(temperature: float) -> np.ndarray:
    return 1j * np.pi * temperature * (2 * np.arange(FREQUENCIES) + 1)


def in_basis(operator: Operator, names: list[str], basis: np.ndarray) -> Operator:
    """The operator in terms of the columns of ``basis``, where it must be real."""
    given = {
        name: sum(complex(value) * c(other, 0) for other, value in zip(names, row, strict=True))
        for name, row in zip(names, basis, strict=True)
    }
    total = Operator()
    for factors, term in operator:
        for creates, (name, _) in factors:
            term = term * (dagger(given[name]) if creates else given[name])
        total += term
    assert all(abs(value) < 1e-12 for _, value in total.imag)
    return total.real


def solve(
    U: float,
    J: float,
    temperature: float,
    weiss: np.ndarray,
    cycles: int,
    seed: int,
    spin_orbit: float = 0.0,
    basis: str = "cubic",
) -> Sample:
    """``weiss`` is the diagonal of G0 at the ``matsubara`` points, indexed (frequency, orbital).

    With ``spin_orbit``, its columns belong to the three pairs of states of the ``basis``.
    """
    orbitals = range(weiss.shape[1])
    blocks = [(f"{spin}_{orbital}", 1) for spin, orbital in product(SPINS, orbitals)]
    solver = Solver(beta=1 / temperature, gf_struct=blocks, n_iw=FREQUENCIES, n_l=LEGENDRE)
    for name, block in solver.G0_iw:
        own = weiss[:, int(name[-1])]
        block.data[:, 0, 0] = np.append(own[::-1].conj(), own)
    same, opposite = U_matrix_kanamori(len(orbitals), U, J)
    local = h_int_kanamori(SPINS, len(orbitals), same, opposite, J, off_diag=False)
    up, down = ([n(f"{spin}_{orbital}", 0) for orbital in orbitals] for spin in SPINS)
    pairs = [a * b for a, b in zip(up, down, strict=True)]
    if spin_orbit:
        assert len(orbitals) == 3, "spin-orbit coupling needs three orbitals"
        names = [name for name, _ in blocks]
        for (f, g), value in np.ndenumerate(spin_orbit * L_DOT_S):
            local += complex(value) * c_dag(names[f], 0) * c(names[g], 0)
        local = in_basis(local, names, BASES[basis])
        # Only the sum over the orbitals conserves j_z, as a measured operator must.
        pairs = [in_basis(sum(pairs), names, BASES[basis]) / 3] * 3
    solver.solve(
        h_int=local,
        n_cycles=cycles,
        length_cycle=MOVES_PER_CYCLE,
        n_warmup_cycles=WARM_UP,
        random_seed=seed,
        measure_G_l=True,
        measure_G_tau=False,
        measure_density_matrix=True,
        use_norm_as_weight=True,
        perform_post_proc=False,
        verbosity=0,
    )

    def average(operator):
        return trace_rho_op(solver.density_matrix, operator, solver.h_loc_diagonalization).real

    green = solver.G0_iw.copy()
    for name, block in green:
        block.set_from_legendre(solver.G_l[name])
    values = np.array([block.data[FREQUENCIES:, 0, 0] for _, block in green])
    return Sample(
        green=values.reshape(2, len(orbitals), -1).mean(axis=0).T,
        occupations=np.array([average(a + b) / 2 for a, b in zip(up, down, strict=True)]),
        double_occupancy=np.array([average(pair) for pair in pairs]),
        sign=float(np.real(solver.average_sign)),
    )
