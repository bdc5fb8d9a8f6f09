"""The Gaussian reference: the averages of the bath's pairs, which the hierarchy need not repeat.

With X_kl = tr(rho_kl) as the reference of ``hierarchy/generator.py``, level 2 has no trace, and a
deeper level holds only what Wick's theorem does not give.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_sylvester

from heom_mpi._types import Array
from heom_mpi.bath.balance import transfer
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.symmetry import Symmetry

LARGEST_NORM = 0.7  # of a reference; most have 0.1 to 0.3, and a rough state gives more
SHARPEST = 10  # of a bath; with modes that decay less, a reference gives a set false slow states


def pair_averages(baths: Sequence[Modes], rule: IndexRule, first_level: Array) -> tuple[Array, ...]:
    """X of each block, from the stationarity of level 2, which need not be among the unknowns:

    R X + X R† = i (T† - T), where T = (B0 + B1) u*, and ``first_level`` is u_fk = tr(a_f† rho_k).
    """
    (species, mode, _), found = rule.indices, []
    for number, (block, bath) in enumerate(zip(rule.blocks, baths, strict=True)):
        own = np.flatnonzero(species == 2 * number)
        averages = first_level[np.ix_(np.array(block), own[np.argsort(mode[own])])]
        fed = -1j * (bath.empty + bath.filled) @ averages.conj()
        rates = bath.rates + 0j
        found.append(solve_sylvester(rates, rates.conj().T, fed + fed.conj().T))
    return tuple(found)


def symmetrised(reference: tuple[Array, ...], structure: Structure) -> tuple[Array, ...]:
    """The mean over the symmetries; particle-hole conjugation turns X into -X^T.

    One member stands for each orbit, so the hierarchy is exact only for an X that has them all. Its
    averages would magnify any other part from round to round, starting from rounding.
    """
    of_block = dict(zip(structure.blocks, reference, strict=False))

    def image(block: tuple[int, ...], symmetry: Symmetry) -> Array:
        pairs = of_block[tuple(symmetry.images[flavour] for flavour in block)]
        return -pairs.T if symmetry.particle_hole else pairs

    return tuple(np.mean([image(b, s) for s in structure.symmetries], axis=0) for b in of_block)


def renewed(
    reference: tuple[Array, ...], averages: tuple[Array, ...], sharpness: float
) -> tuple[Array, ...]:
    is_sound = all(np.linalg.norm(pairs, 2) < LARGEST_NORM for pairs in averages)
    return averages if is_sound and sharpness < SHARPEST else reference


def transferred(
    reference: tuple[Array, ...], earlier: Sequence[Modes], baths: Sequence[Modes]
) -> tuple[Array, ...]:
    """A reference for the ``earlier`` baths, in the modes of these."""
    turns = map(transfer, baths, earlier)
    return tuple(
        turn @ pairs @ turn.conj().T for pairs, turn in zip(reference, turns, strict=False)
    )
