"""The basis of flavours in which an impurity is cheapest to solve.

The hierarchy is written in occupations, and its symmetries are charges and relabellings. So a good
basis is made in three steps:

1. It diagonalises the conserved components of spin, such as j_z, then the bath and the levels as
   far as those allow.
2. With time reversal, each flavour of the second half is the Kramers partner of one of the first.
3. The phases make H real, if any do. Time reversal then acts as the exchange of the two halves.

A basis is a unitary matrix, whose columns are the new flavours.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.linalg import polar

from heom_mpi._types import Array
from heom_mpi.physics.bath.matrices import (
    adjoint,
    hermitian_parts,
    tidied,
)
from heom_mpi.physics.model import fock, rotations
from heom_mpi.physics.model.charges import Charges, echelon_form
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.spin_orbit import spin, spin_reversal
from heom_mpi.physics.model.symmetry import symmetries

ROUNDING = 1e-14  # of the largest element, and of an angle
MOST_SWEEPS = 200  # of Jacobi's rotations; matrices that commute need five
TIE = 1e-9  # the bias towards the smaller of two rotations that are equally good
PARTNERS = 0.99  # the overlap of a flavour with the time-reversed one that it is taken for
GAIN = 0.9  # a basis must cut the cost to this share, since that is only a rough measure


def best_basis(model: LocalModel, deltas: Array, hopping: float, noise: float) -> Array | None:
    """Returns the basis in which the impurity is cheapest, or None if the given one is as good.

    ``deltas`` has Delta at some points above the real axis, and ``hopping`` is E_0. Elements of
    those and of the model's levels count as equal if they differ by less than the ``noise``.
    """
    size = model.flavours
    samples = np.concatenate([[model.levels], hermitian_parts(deltas)])
    noise = max(noise, ROUNDING * np.abs(samples).max())
    if np.abs(samples * (1 - np.eye(size))).max() <= noise:
        return None
    samples = tidied(samples - model.levels.trace().real / size * _first(samples), noise)
    interaction = LocalModel.checked(model.interaction)
    best = None
    least = GAIN * _cost(interaction, samples, hopping)
    for basis in _candidates(interaction, samples, noise):
        turned = tidied(adjoint(basis) @ samples @ basis, noise)
        cost = _cost(interaction.in_basis(basis), turned, hopping)
        if cost < (1 - TIE) * least:
            best = basis
            least = cost
    return best


def _first(samples: Array) -> Array:
    """Returns [1, 0, 0, ...] in the shape of the samples, which shifts only the levels."""
    return np.multiply.outer(np.arange(len(samples)) == 0, np.eye(samples.shape[-1]))


def _with_generic_levels(interaction: LocalModel, samples: Array) -> LocalModel:
    """Returns a model with just the symmetries that the interaction and all samples share."""
    return interaction.with_levels_added(np.tensordot(np.cos(np.arange(len(samples))), samples, 1))


def _cost(interaction: LocalModel, samples: Array, hopping: float) -> float:
    """Returns a rough measure of a solve's work, given the levels and then the bath as ``samples``.

    It is the number of elements of rho that charges and relabellings leave, times (1 + x) for each
    way in which occupations mix: x is the off-diagonal part of H over E_0, or that of the bath over
    its diagonal. A bath's block of n flavours also gives each mode n couplings.
    """
    size = interaction.flavours
    model = LocalModel.checked(_with_generic_levels(interaction, samples).hamiltonian)
    labels = Charges.of(model, ()).label(fock.occupations(size))
    relabellings = sum(not symmetry.particle_hole for symmetry in symmetries(model))
    elements = np.count_nonzero(labels[:, None] == labels) / relabellings
    local = np.abs(interaction.with_levels_added(samples[0]).hamiltonian)
    of_local = (local.sum() - local.trace()) / len(local) / hopping
    bath = np.linalg.norm(samples[1:], axis=0)
    of_bath = bath.sum() / bath.trace() - 1 if bath.any() else 0.0
    couplings = max(np.count_nonzero(bath) / size, 1)
    return float(elements * (1 + of_local) * (1 + of_bath) * np.sqrt(couplings))


def _candidates(interaction: LocalModel, samples: Array, noise: float) -> Iterator[Array]:
    """Yields the bases that favour the bath, and those that favour the levels, in each gauge."""
    orbitals = interaction.orbitals
    reversal = spin_reversal(orbitals)
    reversed_samples = reversal @ samples.conj() @ reversal.T
    reversed_interaction = interaction.in_basis(reversal).hamiltonian.conj()
    has_time_reversal = np.abs(reversed_samples - samples).max() <= noise and np.allclose(
        reversed_interaction, interaction.hamiltonian, 0, rotations.EXACT * interaction.repulsion
    )
    if has_time_reversal:
        samples = (samples + reversed_samples) / 2
    generators = rotations.generators_of(interaction)
    samples = rotations.with_exact_symmetry(generators, samples, noise)
    # Whatever else is degenerate stays as near to the given spins and orbitals as it can.
    given = [*spin(orbitals)[::-1], np.diag(np.tile(np.sqrt(np.arange(orbitals)), 2))]
    charges = _charges(rotations.commuting(generators, samples), given)
    last = [(matrix[None], rotations.EXACT) for matrix in given]
    bath = (samples[1:], noise)
    levels = (samples[:1], noise)
    ignores_spin = np.allclose(
        samples, np.kron(np.eye(2), samples[:, :orbitals, :orbitals]), 0, noise
    )
    for middle in ([bath, levels], [levels, bath]):
        basis = _diagonalising([(charges, rotations.EXACT), *middle, *last])
        paired = list(_kramers_gauges(basis)) if has_time_reversal else []
        if ignores_spin:  # so that the spins stay alike
            yield paired[0] if paired else basis
        elif paired:
            opposite = np.kron([[1], [-1]], np.eye(orbitals, dtype=int))
            yield from (_real_gauge(each, interaction, samples, opposite) for each in paired)
        else:
            yield _real_gauge(basis, interaction, samples, np.eye(2 * orbitals, dtype=int))


def _charges(generators: Array, given: list[Array]) -> Array:
    """Returns conserved matrices that commute, each as near as can be to one of the given ones."""
    charges = []
    for matrix in given:
        charge = rotations.part_along(generators, matrix)
        charge[np.abs(charge) < rotations.EXACT] = 0
        generators = rotations.commuting(generators, charge[None])
        charges.append(charge)
    return np.array(charges)


def _diagonalising(steps: list[tuple[Array, float]]) -> Array:
    """Returns the basis of least mixing for each step's matrices in turn.

    A step turns only flavours that no earlier step's matrices tell apart, within their noise.
    """
    size = steps[0][0].shape[-1]
    basis = np.eye(size, dtype=complex)
    are_alike = np.ones((size, size), dtype=bool)
    for matrices, noise in steps:
        basis = basis @ least_mixing(adjoint(basis) @ matrices @ basis, are_alike)
        diagonals = np.diagonal(adjoint(basis) @ matrices @ basis, axis1=1, axis2=2)
        are_alike &= np.abs(diagonals[:, :, None] - diagonals[:, None]).max(axis=0) <= noise
    return _without_rounding(basis)


def _without_rounding(basis: Array) -> Array:
    """Returns the basis with zeros for real and imaginary parts that are only rounding."""
    real, imaginary = (np.where(np.abs(p) > ROUNDING, p, 0) for p in (basis.real, basis.imag))
    return real + 1j * imaginary


def least_mixing(matrices: Array, may_turn: Array | None = None) -> Array:
    """Returns the basis in which Hermitian matrices have the least sum of |X_fg|^2 with f != g.

    It is real if they are, and near the given basis. Only the pairs (f, g) that ``may_turn`` are
    rotated. After Cardoso and Souloumiac, SIAM J. Matrix Anal. Appl. 17, 161 (1996).
    """
    size = matrices.shape[-1]
    basis = np.eye(size, dtype=complex)
    negligible = ROUNDING * np.abs(matrices).max()
    pairs = [pair for pair in combinations(range(size), 2) if may_turn is None or may_turn[pair]]
    turned = matrices.astype(complex)
    for _ in range(MOST_SWEEPS):
        is_settled = True
        for f, g in pairs:
            between = 2 * turned[:, f, g]
            if np.abs(between).max() <= negligible:
                continue
            # Each 2 x 2 block is a vector of Pauli matrices; the best axis is their principal one.
            vectors = np.array(
                [between.real, between.imag, (turned[:, f, f] - turned[:, g, g]).real]
            )
            moments = vectors @ vectors.T
            moments[2, 2] += TIE * moments.trace()
            axis = np.linalg.eigh(moments)[1][:, -1]
            x, y, z = axis if axis[2] >= 0 else -axis
            cosine = np.sqrt((1 + z) / 2)
            sine = (x - 1j * y) / (2 * cosine)
            is_settled &= abs(sine) <= ROUNDING
            rotation = np.array([[cosine, -np.conj(sine)], [sine, cosine]])
            basis[:, [f, g]] = basis[:, [f, g]] @ rotation
            turned[:, :, [f, g]] = turned[:, :, [f, g]] @ rotation
            turned[:, [f, g]] = adjoint(rotation) @ turned[:, [f, g]]
        if is_settled:
            break
    return basis if basis.imag.any() or np.iscomplexobj(matrices) else basis.real


def _kramers_gauges(basis: Array) -> Iterator[Array]:
    """Yields the basis with one of each Kramers pair in its first half, and the partners after it.

    Either of a pair may come first. Nothing is yielded unless the flavours form such pairs.
    """
    reversal = spin_reversal(len(basis) // 2).T
    overlaps = np.abs(adjoint(basis) @ reversal @ basis.conj())
    first, *others = [(f, g) for f, g in np.argwhere(overlaps > PARTNERS) if f < g] or [()]
    if 2 * (1 + len(others)) != len(basis) or not first:
        return
    for chosen in product(first[:1], *others):
        half = basis[:, chosen]
        yield _without_rounding(polar(np.hstack([half, reversal @ half.conj()]))[0])


def _real_gauge(basis: Array, interaction: LocalModel, samples: Array, freedom: Array) -> Array:
    """Returns the basis with phases that make the interaction and the samples real, if any do.

    The flavours' phases are ``freedom`` times any angles. An element of H between two states gains
    the phases of the flavours in which those differ, so the angles solve linear equations modulo
    pi. The interaction has the last word, since it has no noise.
    """
    occupied = fock.occupations(len(basis)) @ freedom
    for model in (_with_generic_levels(interaction, samples), interaction):
        matrix = model.in_basis(basis).hamiltonian
        rows, columns = np.nonzero(np.abs(matrix) > rotations.EXACT * np.abs(matrix).max())
        order = np.argsort(-np.abs(matrix[rows, columns]), kind="stable")
        rows, columns = rows[order], columns[order]
        changes, largest = np.unique(occupied[rows] - occupied[columns], axis=0, return_index=True)
        angles = np.angle(matrix[rows, columns][largest] ** 2) / 2
        equations = np.array(echelon_form(list(np.column_stack([changes, angles])), len(freedom.T)))
        if len(equations):
            phases = freedom @ np.linalg.lstsq(equations[:, :-1], equations[:, -1], rcond=None)[0]
            basis = basis * np.exp(1j * phases)
    return _without_rounding(basis)
