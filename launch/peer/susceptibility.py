"""The spin's static chi(q) of the square lattice, from CT-HYB's vertex and TPRF's lattice equation.

After the tutorial of TPRF on the Bethe-Salpeter equation of the Hubbard model.
"""

import time

import numpy as np
from triqs.gf import Gf, MeshImFreq, MeshProduct
from triqs.operators import n
from triqs_cthyb import Solver
from triqs_tprf.bse import solve_lattice_bse
from triqs_tprf.chi_from_gg2 import chi0_from_gg2_PH
from triqs_tprf.lattice import lattice_dyson_g_wk
from triqs_tprf.linalg import inverse_PH
from triqs_tprf.tight_binding import TBLattice

from peer.impurity import matsubara

WARM_UP = 100  # cycles; one orbital needs few
MOVES_PER_FREQUENCY = 8  # in a cycle, so that they take about as long as its measurement
KNOWN = 256  # frequencies of G and Sigma
VERTEX_REACH = 16.0  # the vertex is measured up to this frequency, for t = 1
FEWEST_MEASURED = 8


def chi_q(
    U: float, mu: float, temperature: float, given: np.ndarray, side: int, cycles: int, runs: int
) -> dict[str, dict[str, list[float] | float]]:
    """Returns chi = dm/dh less the local one, on a grid of side^2 points, with its standard error.

    The local one is the noisiest part, and a measurement of its own would give it far better.
    ``given`` has the converged Delta and Sigma in its columns, so only the vertex has noise. The
    vertex's cut-off leaves an error of one over it, so chi comes both "cut off" and "extrapolated"
    from that cut-off and its half. The seconds are those of all ``runs`` and of one equation.
    """
    z = matsubara(temperature)[:KNOWN]
    delta, sigma = given[:KNOWN].T
    weiss = 1 / (z + mu - delta)
    count = max(FEWEST_MEASURED, 2 * int(VERTEX_REACH / (4 * z[0].imag)))
    started = time.perf_counter()
    samples = [
        _two_particles(U, temperature, weiss, count, cycles, 1 + 7919 * k) for k in range(runs)
    ]
    of_sampling = time.perf_counter() - started

    green = _function(1 / (1 / weiss - sigma), temperature)
    hoppings = {step: [[-1.0]] for step in ((1, 0), (-1, 0), (0, 1), (0, -1))}
    square = TBLattice(units=[(1, 0, 0), (0, 1, 0)], hoppings=hoppings)
    energies = square.fourier(square.get_kmesh((side, side, 1)))
    on_lattice = lattice_dyson_g_wk(mu=mu, e_k=energies, sigma_w=_function(sigma, temperature))
    # A lattice without dispersion gives the local chi, with the same cut-off and the same tail.
    flat = 0 * square.fourier(square.get_kmesh((1, 1, 1)))
    on_site = lattice_dyson_g_wk(mu=mu, e_k=flat, sigma_w=_function(sigma + delta, temperature))

    def cut_off(values: np.ndarray) -> np.ndarray:
        fermionic = MeshImFreq(1 / temperature, "Fermion", len(values) // 2)
        mesh = MeshProduct(MeshImFreq(1 / temperature, "Boson", 1), fermionic, fermionic)
        measured = Gf(mesh=mesh, target_shape=[1] * 4)
        measured.data[0, :, :, 0, 0, 0, 0] = values
        vertex = inverse_PH(chi0_from_gg2_PH(green, measured)) - inverse_PH(measured)
        whole, local = (solve_lattice_bse(g, vertex)[0].data.real for g in (on_lattice, on_site))
        return 2 * (whole - local).ravel()

    mean = np.mean(samples, axis=0)
    means = [mean, *((runs * mean - sample) / (runs - 1) for sample in samples)]
    inner = slice(count // 2, 3 * count // 2)
    started = time.perf_counter()
    wide = np.array([cut_off(each) for each in means])
    of_lattice = (time.perf_counter() - started) / len(means)
    narrow = np.array([cut_off(each[inner, inner]) for each in means])
    return {
        name: {
            "chi": chi.tolist(),
            "error": (np.sqrt(runs - 1) * np.std(jackknife, axis=0)).tolist(),
            "seconds": of_sampling,
            "lattice_seconds": of_lattice,
        }
        for name, (chi, *jackknife) in (("cut off", wide), ("extrapolated", 2 * wide - narrow))
    }


def _function(values: np.ndarray, temperature: float) -> Gf:
    """Returns TRIQS's form of a function that is given at the positive frequencies."""
    function = Gf(mesh=MeshImFreq(1 / temperature, "Fermion", len(values)), target_shape=[1, 1])
    function.data[:, 0, 0] = np.append(values[::-1].conj(), values)
    return function


def _two_particles(
    U: float, temperature: float, weiss: np.ndarray, count: int, cycles: int, seed: int
) -> np.ndarray:
    """Returns one run's two-particle function in the spin channel, averaged over its symmetries."""
    solver = Solver(beta=1 / temperature, gf_struct=[("up", 1), ("down", 1)], n_iw=len(weiss))
    for _, block in solver.G0_iw:
        block << _function(weiss, temperature)
    solver.solve(
        h_int=U * n("up", 0) * n("down", 0),
        n_cycles=cycles,
        length_cycle=MOVES_PER_FREQUENCY * count,
        n_warmup_cycles=WARM_UP,
        random_seed=seed,
        move_double=False,
        measure_G_tau=False,
        measure_G2_iw_ph=True,
        measure_G2_n_bosonic=1,
        measure_G2_n_fermionic=count,
        perform_post_proc=False,
        verbosity=0,
    )
    blocks = {pair: block.data[0, :, :, 0, 0, 0, 0] for pair, block in solver.G2_iw_ph}
    values = sum(block if first == second else -block for (first, second), block in blocks.items())
    values = (values + values.T) / 4
    return (values + values[::-1, ::-1].conj()) / 2
