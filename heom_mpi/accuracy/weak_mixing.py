"""Mixing that is too weak to matter stays out of the hierarchy, and counts in the error.

The hierarchy has the levels and the bath within some blocks of flavours. The rest, d = h + Delta
between the blocks, enters only Dyson's equation. What is missed is the change of Sigma and of the
density matrix, to first order in d. A difference between nearly equal orbitals is such mixing in
another basis, and is treated alike.

That response is large where the impurity has a slow moment. Think of the interaction as a random
field, in which G scatters by u(i w_n) about its mean. Then d changes the logarithm of a field's
weight by about X = sum_n u |d|, and so G by u X. For a free moment in a level d, X = d / T.
In a Fermi liquid the Kondo scale takes the place of T, and for split levels their distance does.

A run starts from a rough guess of the blocks, and only ever joins them, so it cannot oscillate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.budget import HARTREE_PER_INVERSE, Budget, Scales
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.contour import Contour
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.impurity.unmixed import Unmixing, left_out
from heom_mpi.physics.bath.matrices import adjoint, spectral_part
from heom_mpi.physics.lattice.pattern import blocks_of, mask_of
from heom_mpi.physics.model.charges import Blocks, Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import Symmetry, symmetries

# Times the accuracy: a run first leaves out an element whose |G d| is smaller. A larger factor
# wastes a first rung more often.
WORTH_TRYING = 0.5
# Times the mixing that is left out: orbitals that differ by less are first solved as equal. Noise
# in a file does both, while a small crystal field in a clean model is meant.
NOISE_IN_DIFFERENCES = 10.0
FEWEST_ELECTRONS = 1e-3  # or holes, in a flavour; the logarithm of fewer is a rough solve's noise
SPECTRAL = {"G", "Sigma", "spectrum", "scattering"}  # the quantities that are no averages


def first_unmixing(problem: Problem, settings: Settings) -> Unmixing:
    """Returns the first ``Unmixing``, which keeps what is not small beside Im(i w_n - Delta).

    It keeps all if a fixed hierarchy is wanted, or unless one bath holds it in equilibrium. Between
    leads the weakest element alone may conduct, and a slow rate magnifies it without bound.
    """
    flavours = tuple(range(problem.model.flavours))
    everything = Unmixing((flavours,), flavours)
    is_thermal = problem.in_equilibrium and problem.model.conserves_electrons
    if settings.fixed_by or settings.pade_order or not is_thermal or len(problem.reservoirs) > 1:
        return everything
    z = Contour.of(problem).matsubara
    delta = problem.delta(z)
    elements = problem.model.levels + delta
    widths = _geometric_means(z.imag[:, None] - _diagonals(delta).imag)
    mixing = (np.abs(elements) / widths).max(axis=0)
    differences = (_differences(_diagonals(elements)) / widths).max(axis=0)
    weak = WORTH_TRYING * settings.accuracy
    blocks = _linked(mixing > weak)
    noise = NOISE_IN_DIFFERENCES * (mixing * ~mask_of(blocks)).max()
    alike = _nearly_equal(problem.model, blocks, differences < min(weak, noise))
    unmixing = Unmixing(blocks, alike)
    try:
        Structure.of(unmixing.applied(problem))
    except InputError:  # some flavour reaches a bath only through the weak elements
        return everything
    return unmixing


def _nearly_equal(model: LocalModel, blocks: Blocks, is_near: Array) -> tuple[int, ...]:
    """Returns for each flavour the one that is solved in its place, of the first near orbital.

    The two must be blocks by themselves, near in both spins, and alike in the interaction. The
    spins are never made equal, since a small difference between them may grow to magnetic order.
    """
    solved_as = np.arange(model.flavours).reshape(2, -1)
    is_alone = mask_of(blocks).sum(axis=1) == 1
    for first, second in combinations(solved_as.T.copy(), 2):
        is_free = (solved_as.flat[first] == first).all() and solved_as.flat[second[0]] == second[0]
        if is_free and (is_near[first, second] & is_alone[first] & is_alone[second]).all():
            images = np.arange(model.flavours)
            images[[first, second]] = second, first
            if Symmetry(tuple(images.tolist())) in symmetries(LocalModel(model.interaction)):
                solved_as.flat[second] = first
    return tuple(solved_as.ravel().tolist())


def with_more_mixing(
    unmixings: Sequence[Unmixing], errors: Sequence[Array], share: float
) -> tuple[Unmixing, ...]:
    """Returns the unmixings that also keep the elements with over this share of the largest error.

    ``errors`` has each impurity's ``Budget.by_element``.
    """
    least = share * max(each.max() for each in errors)
    found = []
    for unmixing, error in zip(unmixings, errors, strict=True):
        matters = _in_both_spins(np.broadcast_to(error > least, (len(unmixing.solved_as),) * 2))
        blocks = _linked(mask_of(unmixing.blocks) | matters)
        is_alone = mask_of(blocks).sum(axis=1) == 1
        solved_as = tuple(
            other if is_alone[own] and is_alone[other] and not matters[own, own] else own
            for own, other in enumerate(unmixing.solved_as)
        )
        found.append(Unmixing(blocks, solved_as))
    return tuple(found)


def with_mixing_part(budget: Budget, impurity: Impurity, scales: Scales) -> Budget:
    """Returns the budget with the part "mixing", if the impurity's hierarchy has left any out.

    G and Sigma are off in first order only where the ``effects`` say so, and X times less in their
    other elements. Every average gets the error of the density matrix between the blocks, since
    that is one of the occupations in another basis.
    """
    if impurity.with_mixing is None:
        return budget
    solved = impurity.problem
    left = left_out(impurity.whole, solved, solved.fermi_level + 1j * scales.frequencies)
    charges = impurity.structure.charges
    found = effects(scales.values, left, scales.frequencies, scales.repulsion, charges)

    size = scales.energy_scale * found.green.max()
    errors = scales.errors(green=size)
    of_density = scales.errors(populations=found.density.max())
    errors |= {key: np.maximum(errors[key], of_density[key]) for key in errors.keys() - SPECTRAL}
    second_order = scales.errors(green=size * min(1.0, found.weight.max()))
    rows = np.abs(np.linalg.inv(scales.values["G"])).max(axis=2)
    errors["G"] = found.green + second_order["G"]
    errors["Sigma"] = found.green * _geometric_means(rows) ** 2 + second_order["Sigma"]
    sizes = np.maximum(scales.energy_scale * found.green.max(axis=0), found.density)
    return replace(budget.including(mixing=errors), by_element=sizes * found.blame)


@dataclass(frozen=True, eq=False, kw_only=True)
class Effects:
    """What the elements that are left out would change, beyond Dyson's equation.

    Each field has a matrix among the flavours; ``green`` has one for each w_n.
    """

    green: Array
    density: Array  # of <a_g† a_f>
    weight: Array  # X, the change in the logarithm of a configuration's weight
    blame: Array  # the size of d, over the largest among the elements that respond with it


def effects(
    values: Snapshot, left: Array, frequencies: Array, U: float, charges: Charges
) -> Effects:
    """Returns the effects of the elements ``left`` out, at the Matsubara ``frequencies``.

    ``values`` is the snapshot of the solution without them. Elements that change its ``charges``
    alike respond together, and their X add in squares. With |G_f| the norm of a row of G:

        X  = share sum_n u |d|                     over both signs of w_n
        n0 = T sum_n |G_f| |G_g| |d|               the response without interaction
        dG = u X + |G_f| |G_g| U n0 + u^2 |d|      the second term is Fock's
        dn = n0 + T sum_n of the first two terms
    """
    temperature = frequencies[0] / np.pi
    counts = 2 * matsubara_counts(frequencies)
    rows = np.linalg.norm(values["G"], axis=2)
    bubble = _geometric_means(rows) ** 2
    scatter, slow = _scatter(values, bubble, frequencies)
    unit = np.eye(charges.flavours, dtype=int)
    labels = charges.label(unit[:, None] - unit)
    sectors = np.minimum(labels, labels.T)
    together = sectors[:, :, None, None] == sectors

    def in_sector(elements: Array) -> Array:
        return (together * elements[..., None, None, :, :]).max(axis=(-2, -1))

    left = np.abs(left)
    own = _slow_share(values["occupations"]) * np.tensordot(counts, slow * left, 1)
    weight = np.sqrt(2 * (together * own**2).sum(axis=(2, 3)))
    free = in_sector(temperature * np.tensordot(counts, bubble * left, 1))
    fock = np.minimum(U, HARTREE_PER_INVERSE / np.sqrt(bubble)) * free
    by_weights = slow * weight + bubble * fock
    sizes = left.max(axis=0)
    return Effects(
        green=by_weights + scatter**2 * in_sector(left),
        density=free + temperature * np.tensordot(counts, by_weights, 1),
        weight=weight,
        blame=sizes / np.maximum(in_sector(sizes), np.finfo(float).tiny),
    )


def slow_fluctuations(scales: Scales) -> Array:
    """Returns T sum_n u_ff of the slow ``_scatter``, which is sqrt(n (1 - n)) in a free moment."""
    bubble = _geometric_means(np.linalg.norm(scales.values["G"], axis=2)) ** 2
    _, slow = _scatter(scales.values, bubble, scales.frequencies)
    return (
        2 * scales.frequencies[0] / np.pi * matsubara_counts(scales.frequencies) @ _diagonals(slow)
    )


def _scatter(values: Snapshot, bubble: Array, frequencies: Array) -> tuple[Array, Array]:
    """Returns u_fg(i w_n), by which the interaction's field scatters G_fg, and its slow part.

        u_fg^2 = s_f s_g + |G_f G_g (Sigma_f - Sigma_g) / 2|^2
        s_f^2  = |G_f|^2 |Im Sigma_f| / Im(i w_n - Delta_f)

    In a static field, s^2 is the variance of G, by Ward's identity. The second term is for a moment
    that is already polarised, and only turns. In a Fermi liquid s^2 vanishes like w / T_K. So the
    slow part has s times s(i w_0) / max s, which puts the Kondo scale in the place of T.
    """
    green = values["G"]
    sigma = values["Sigma"]
    escape = _diagonals(np.linalg.inv(green) + sigma).imag
    scattered = _diagonals(green @ spectral_part(sigma) @ adjoint(green))
    spread = np.sqrt(np.abs(scattered) / np.maximum(escape, frequencies[:, None]))
    static = spread[0] / np.maximum(spread.max(axis=0), np.finfo(float).tiny)
    beside = (np.abs(sigma) ** 2 * (1 - np.eye(sigma.shape[1]))).sum(axis=2)
    split = _differences(_diagonals(sigma)) ** 2
    turned = bubble * np.sqrt(split + beside[:, :, None] + beside[:, None]) / 2
    return (
        np.hypot(_geometric_means(spread), turned),
        np.hypot(_geometric_means(spread * static), turned),
    )


def _slow_share(occupations: Array) -> Array:
    """Returns tanh(x) / x, by which a splitting of 2xT between two flavours lowers Curie's law."""
    n = np.clip(occupations, FEWEST_ELECTRONS, 1 - FEWEST_ELECTRONS)
    x = _differences(np.log([n, 1 - n])).max(axis=0) / 2 + 1e-9
    return np.tanh(x) / x


def matsubara_counts(frequencies: Array) -> Array:
    """Returns how many Matsubara frequencies each of these stands for, with a tail in 1 / w^2."""
    edges = np.concatenate([[0], (frequencies[1:] + frequencies[:-1]) / 2, 2 * frequencies[-1:]])
    return np.diff(edges) / (2 * frequencies[0])


def _geometric_means(values: Array) -> Array:
    """Returns sqrt(x_f x_g), indexed (frequency, f, g)."""
    return np.sqrt(values[:, :, None] * values[:, None])


def _differences(values: Array) -> Array:
    """Returns |x_f - x_g|, indexed (frequency, f, g)."""
    return np.abs(values[:, :, None] - values[:, None])


def _diagonals(matrices: Array) -> Array:
    """Returns the diagonal of each matrix, indexed (frequency, f)."""
    return np.diagonal(matrices, axis1=1, axis2=2)


def _in_both_spins(chosen: Array) -> Array:
    """Returns the chosen elements, and their images with up and down exchanged.

    A hierarchy that kept more for one spin than for the other would have a false magnetic field.
    """
    return chosen | np.roll(chosen, len(chosen) // 2, axis=(0, 1))


def _linked(links: Array) -> Blocks:
    """Returns the blocks of flavours that a boolean matrix joins, alike in both spins."""
    return blocks_of(_in_both_spins(links))
