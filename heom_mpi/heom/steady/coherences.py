"""The coherences between high local states, which hardly decay, and what draining them changes.

A state far above the band has no bath to decay into. A coherence between two such states of nearly
one energy then gives Lambda an eigenvalue near zero, which stalls the solvers and magnifies every
error of the truncation. Its true value is small, since the states are only visited virtually:

    rho_high = sum_fg (W+_fg a†_f rho a_g + W-_gf a_f rho a†_g),
    W+- = int dw Gamma(w) / pi (E + |w|)^2   over the filled (+) or the empty (-) part of the bath,

where E is their energy above the lowest state. So the coherences are drained to zero, as far as
this second order finds them small. What it finds for the solved state counts as an error.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator, RealArray
from heom_mpi.heom.impurity.problem import WARMTH, Problem
from heom_mpi.heom.steady.multiplets import DEGENERATE, Multiplets

HIGH = 3.0  # times the energy scale; lower states are filled by heat, and decay by themselves
NEAR = 1.0  # times E_0; a coherence that turns faster does not slow a solve
ANGLES = 12  # points of the integral for W

# The numbers of some high levels of one sector, with no gap wider than NEAR.
CloseLevels = tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class HighCoherences:
    """The ``bands`` of high ``levels``, by ascending energy, and which of them are ``drained``.

    ``weights`` has W+ and W- of each band. The populations of the levels are never drained.
    """

    problem: Problem
    levels: Multiplets
    bands: tuple[CloseLevels, ...]
    weights: Array
    drained: tuple[CloseLevels, ...]

    @classmethod
    def of(cls, problem: Problem, levels: Multiplets, bound: float) -> "HighCoherences | None":
        """Returns the coherences to drain, or None if there are none.

        They are the smallest, whose sizes in a warm atom add up to less than ``bound``.
        Without interaction the hierarchy is exact and stays so. Given exponents may fill any level.
        """
        if problem.model.is_quadratic or problem.has_given_exponents:
            return None
        bands, energies = _high_bands(problem, levels)
        has_coherences = [levels.basis(band).shape[1] > 1 for band in bands]
        if not any(has_coherences):
            return None
        # Delta is costly, and the sectors of a multiplet have one energy up to rounding.
        distinct, places = np.unique(energies.astype(np.float32), return_inverse=True)
        weights = _weights(problem, distinct.astype(float))[places]
        warm = problem.atom.gibbs_state(max(problem.temperature, WARMTH * problem.coupling))
        sizes = _sizes(problem, levels, bands, weights, warm)
        order = np.argsort(sizes)
        small = np.sort(order[np.cumsum(sizes[order]) < bound])
        drained = tuple(bands[k] for k in small if has_coherences[k])
        if not drained:
            return None
        return cls(problem=problem, levels=levels, bands=bands, weights=weights, drained=drained)

    @property
    def projector(self) -> sparse.csr_array:
        """Returns the projector on the drained coherences, as a matrix on the elements of rho."""
        return _projector(self.levels, self.drained)

    def error(self, density: Operator) -> float:
        """Returns the trace distance by which the drain has moved a solved density matrix.

        No probability of the impurity changes by more than that.
        """
        sizes = _sizes(self.problem, self.levels, self.bands, self.weights, density)
        return float(sizes @ [band in self.drained for band in self.bands])


def _high_bands(problem: Problem, levels: Multiplets) -> tuple[tuple[CloseLevels, ...], RealArray]:
    """Returns the bands of high levels in ascending order, and the energy at which each begins."""
    hamiltonian = problem.atom.hamiltonian
    energies = np.array([np.vdot(p, hamiltonian).real / np.trace(p).real for p in levels.levels])
    energies -= energies.min()
    high = np.flatnonzero(energies > HIGH * problem.energy_scale + problem.bias)
    high = high[np.lexsort((energies[high], levels.sectors[high]))]
    is_apart = np.diff(energies[high]) > NEAR * problem.coupling
    ends = np.flatnonzero(is_apart | (np.diff(levels.sectors[high]) != 0))
    bands = [tuple(band.tolist()) for band in np.split(high, ends + 1) if len(band)]
    bands.sort(key=lambda band: energies[band[0]])
    return tuple(bands), energies[[band[0] for band in bands]]


def _weights(problem: Problem, energies: RealArray) -> Array:
    """Returns W+ and W- at each energy E, indexed (energy, sign, flavour, flavour).

    Along the imaginary axis, W+- = +- int dx Delta(i E tan x) exp(+-2ix) / 2 pi E, for |x| < pi/2.
    """
    x = (np.arange(ANGLES) + 0.5) * np.pi / 2 / ANGLES
    z = problem.fermi_level + 1j * np.outer(energies, np.tan(x))
    delta = problem.delta(z.ravel()).reshape(*z.shape, -1, problem.model.flavours)
    upper = np.einsum("sx,exfg->esfg", [np.exp(2j * x), -np.exp(-2j * x)], delta)
    return (upper + upper.conj().swapaxes(2, 3)) / (4 * ANGLES * energies[:, None, None, None])


def _sizes(
    problem: Problem,
    levels: Multiplets,
    bands: tuple[CloseLevels, ...],
    weights: Array,
    density: Operator,
) -> RealArray:
    """Returns half the trace norm of each band's coherences, given the low part of a ``density``.

    A band that the density fills more than second order does gets larger coherences in proportion.
    Between leads, a coherence may be all that tells two dots apart, and is as large as its band.
    """
    bases = [levels.basis(band) for band in bands]
    blocks = _virtual_blocks(problem, bases, weights, density)
    sizes = []
    for band, basis, block in zip(bands, bases, blocks, strict=True):
        virtual = np.trace(block).real
        population = max(virtual, np.vdot(basis, density @ basis).real)
        for number in band:
            level = basis.conj().T @ levels.levels[number] @ basis
            block -= level * np.vdot(level, block) / np.trace(level)
        is_known = virtual > 0 and not problem.has_currents
        share = np.linalg.norm(block, "nuc") / 2 / virtual if is_known else 1.0
        sizes.append(min(share, 1.0) * abs(population))
    return np.array(sizes)


def _virtual_blocks(
    problem: Problem, bases: list[Array], weights: Array, density: Operator
) -> list[Array]:
    """Returns rho_high in the basis of each band, from the low part of a ``density``.

    A band is also reached through others, which may lie higher. So there are two sweeps.
    """
    high = np.hstack(bases)
    low = np.eye(len(density)) - high @ high.conj().T
    state = low @ density @ low + 0j
    a = problem.model.annihilators
    blocks = [np.zeros((basis.shape[1],) * 2) for basis in bases]
    for number in 2 * list(range(len(bases))):
        basis = bases[number]
        filled, empty = weights[number]
        block = np.zeros(blocks[number].shape, dtype=complex)
        for weight, ladders in ((filled, a.transpose(0, 2, 1)), (empty.T, a)):
            hops = basis.conj().T @ ladders
            block += (np.tensordot(weight.T, hops @ state, 1) @ hops.conj().swapaxes(1, 2)).sum(0)
        state += basis @ (block - blocks[number]) @ basis.conj().T
        blocks[number] = block
    return blocks


@lru_cache(maxsize=2)  # a step in mu or in the bath seldom changes the bands
def _projector(levels: Multiplets, bands: tuple[CloseLevels, ...]) -> sparse.csr_array:
    """Returns the matrix of rho -> sum_Q Q rho Q - sum_P P tr(P rho) / tr P.

    Q is the projector on a band, and P on one of their levels.
    """

    def thinned(matrix: Operator) -> sparse.csr_array:
        return sparse.csr_array(np.where(np.abs(matrix) > DEGENERATE, matrix, 0))

    own = [levels.levels[number] for band in bands for number in band]
    populations = thinned(np.array([p.ravel() / np.sqrt(np.trace(p).real) for p in own]))
    wholes = (thinned(np.sum([levels.levels[number] for number in band], axis=0)) for band in bands)
    within = sum(sparse.kron(whole, whole.T, format="csr") for whole in wholes)
    return sparse.csr_array(within - populations.T @ populations.conj())
