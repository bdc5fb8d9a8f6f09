"""Exact diagonalisation of one orbital and a few bath sites, fitted on the Matsubara axis."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exprel

from random_campaign.problems import Array

NEGLIGIBLE_WEIGHT = 1e-10  # of a Boltzmann factor
POLE_BINS = 20_001
FARTHEST_SITE = 1e5


def matsubara_sample(temperature: float) -> tuple[Array, Array]:
    """The first eight frequencies i w_n and ever sparser ones, and how many each stands for."""
    sparse = np.rint(np.geomspace(8, 40 + 100 / temperature, 28))
    numbers = np.union1d(np.arange(8), sparse)
    return 1j * np.pi * temperature * (2 * numbers + 1), np.gradient(numbers)


def discrete_delta(sites: Array, z: Array) -> Array:
    """``sites`` has a row of energies and a row of hoppings."""
    return (1 / (z[:, None] - sites[0])) @ sites[1] ** 2


def fitted_sites(delta: Array, temperature: float, starts: list[Array]) -> Array:
    """The best least-squares fit to Delta at the sample's frequencies, from several starts."""
    z, counts = matsubara_sample(temperature)
    weights = np.sqrt(counts) / np.abs(z - delta) / np.abs(delta).max()

    def misfit(flat: Array) -> Array:
        missed = weights * (discrete_delta(flat.reshape(2, -1), z) - delta)
        return np.concatenate([missed.real, missed.imag])

    def slopes(flat: Array) -> Array:
        energies, hoppings = flat.reshape(2, -1)
        ratio = hoppings / (z[:, None] - energies)
        rows = weights[:, None] * np.hstack([ratio**2, 2 * ratio])
        return np.vstack([rows.real, rows.imag])

    limits = {"xtol": 1e-12, "ftol": 1e-12, "gtol": 1e-15, "max_nfev": 400}
    with np.errstate(all="ignore"):  # a site that is not needed may run off to infinity
        fits = [least_squares(misfit, s.ravel(), slopes, method="lm", **limits) for s in starts]
    near = [fit for fit in fits if np.abs(fit.x).max() < FARTHEST_SITE]
    return min(near, key=lambda fit: fit.cost).x.reshape(2, -1) if near else starts[-1]


def first_sites(delta: Array, temperature: float, count: int) -> list[Array]:
    """Starts for the fit: sites spread around the Fermi level, on several scales."""
    z, random = matsubara_sample(temperature)[0], np.random.default_rng(count)
    hopping = np.sqrt(np.abs(z * delta)[:12].max() / count)
    spread = np.sinh(np.linspace(-2, 2, count)) / 2
    return [
        np.array([scale * (spread + 0.2 * random.normal(size=count)), np.full(count, hopping)])
        for scale in (0.1, 0.3, 0.6, 1, 2, 4, 10)
    ]


@cache
def annihilators(sites: int, electrons: int) -> Array:
    """c_k of one spin, from the states with this many electrons to those with one fewer."""
    upper, lower = (
        [state for state in range(2**sites) if state.bit_count() == n]
        for n in (electrons, electrons - 1)
    )
    matrices = np.zeros((sites, len(lower), len(upper)))
    for (column, state), site in product(enumerate(upper), range(sites)):
        if state >> site & 1:
            sign = (-1) ** (state % 2**site).bit_count()
            matrices[site, lower.index(state - 2**site), column] = sign
    return matrices


def _one_spin(level: float, sites: Array, electrons: int) -> tuple[Array, Array]:
    """The Hamiltonian of one spin's electrons, and the impurity's occupation in each state."""
    hopping = np.diag([level, *sites[0]])
    hopping[0, 1:] = hopping[1:, 0] = sites[1]
    c = annihilators(len(hopping), electrons)
    return np.einsum("jab,jk,kac->bc", c, hopping, c, optimize=True), (c[0] ** 2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Thermal:
    """Averages, Sigma(z) indexed (spin, frequency), and chi(0) of spin and charge if asked for."""

    occupations: Array
    double_occupancy: float
    self_energy: Array
    susceptibilities: Array


def diagonalise(
    U: float, levels: Array, baths: Array, temperature: float, z: Array, responds: bool = False
) -> Thermal:
    """Returns the thermal state of H = sum_s levels[s] n_s + U n_up n_down + each spin's bath.

    If it ``responds``, it has the susceptibilities too.
    """
    size = baths.shape[-1] + 1
    spins = [[_one_spin(levels[s], baths[s], n) for n in range(size + 1)] for s in (0, 1)]
    alike = levels[0] == levels[1] and np.array_equal(*baths)
    sectors: dict[tuple[int, int], tuple[Array, Array]] = {}
    for up, down in product(range(size + 1), repeat=2):
        (first, n_up), (second, n_down) = spins[0][up], spins[1][down]
        if alike and down < up:
            energies, states = sectors[down, up]
            sectors[up, down] = energies, states.swapaxes(0, 1)
            continue
        matrix = np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
        energies, states = np.linalg.eigh(matrix + U * np.diag(np.kron(n_up, n_down)))
        sectors[up, down] = energies, states.reshape(len(first), len(second), -1)
    ground = min(energies[0] for energies, _ in sectors.values())
    chances = {key: np.exp((ground - e) / temperature) for key, (e, _) in sectors.items()}
    total = sum(chance.sum() for chance in chances.values())
    averages, products = np.zeros(3), np.zeros(2)
    for (up, down), (energies, states) in sectors.items():
        table = states**2 @ chances[up, down] / total
        n_up, n_down = spins[0][up][1], spins[1][down][1]
        averages += n_up @ table.sum(axis=1), table.sum(axis=0) @ n_down, n_up @ table @ n_down
        if responds:
            diagonals = [n_up[:, None] - n_down, n_up[:, None] + n_down]
            products += _kubo_sum(diagonals, states, (energies - ground) / temperature) / total
    means = averages[0] + np.array([-1, 1]) * averages[1]
    susceptibilities = (products - means**2) / temperature if responds else np.zeros(0)
    greens = [_lehmann_sum(sectors, chances, s, temperature, z) / total for s in range(2 - alike)]
    free = np.array([z - levels[s] - discrete_delta(baths[s], z) for s in (0, 1)])
    return Thermal(averages[:2], averages[2], free - 1 / np.array(greens), susceptibilities)


def _kubo_sum(diagonals: list[Array], states: Array, energies: Array) -> Array:
    """Returns sum_ij |A_ij|^2 (exp(-E_i) - exp(-E_j)) / (E_j - E_i), for each diagonal operator A.

    The ``energies`` are in units of T. Over all sectors this is Z T int_0^beta dtau <A(tau) A>.
    """
    vectors = states.reshape(-1, len(energies))
    lower = np.minimum.outer(energies, energies)
    kernel = np.exp(-lower) * exprel(-np.abs(energies[:, None] - energies))
    elements = (vectors.T * diagonal.ravel() @ vectors for diagonal in diagonals)
    return np.array([(matrix**2 * kernel).sum() for matrix in elements])


def _lehmann_sum(
    sectors: dict[tuple[int, int], tuple[Array, Array]],
    chances: dict[tuple[int, int], Array],
    spin: int,
    temperature: float,
    z: Array,
) -> Array:
    """Z G(z). The poles are shared between the points of a fine grid, which keeps their mean."""
    size = max(sectors)[0]
    energies = np.concatenate([levels for levels, _ in sectors.values()])
    end = np.arcsinh(1.01 * np.ptp(energies) / temperature)
    grid, weights = temperature * np.sinh(np.linspace(-end, end, POLE_BINS)), np.zeros(POLE_BINS)
    for upper in (key for key in sectors if key[spin]):
        lower = (upper[0] - (spin == 0), upper[1] - (spin == 1))
        c = annihilators(size, upper[spin])[0]
        moved = np.moveaxis(np.tensordot(c, sectors[upper][1], (1, spin)), 0, spin)
        moved, kept = (v.reshape(-1, v.shape[-1]) for v in (moved, sectors[lower][1]))
        for key, own, others, sign in ((lower, kept, moved, 1), (upper, moved, kept, -1)):
            likely = chances[key] > NEGLIGIBLE_WEIGHT
            strengths = ((others.T @ own[:, likely]) ** 2 * chances[key][likely]).ravel()
            other = upper if key == lower else lower
            poles = sign * (sectors[other][0][:, None] - sectors[key][0][likely]).ravel()
            left = ((np.arcsinh(poles / temperature) / end + 1) / 2 * (POLE_BINS - 1)).astype(int)
            share = (poles - grid[left]) / (grid[left + 1] - grid[left])
            weights += np.bincount(left, strengths * (1 - share), POLE_BINS)
            weights += np.bincount(left + 1, strengths * share, POLE_BINS)
    return (1 / (z[:, None] - grid)) @ weights
