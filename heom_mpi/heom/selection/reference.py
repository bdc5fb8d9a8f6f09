"""The Gaussian reference: the averages of the bath's pairs, which the hierarchy need not repeat.

With X_kl = tr(rho_kl) as the reference of ``hierarchy/generator.py``, tier 2 has no trace, and a
deeper tier holds only what Wick's theorem does not give.

Under particle-hole symmetry Lambda is real, but the reference lets rounding spoil a real Lanczos
run. So a selection is always complex.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.linalg import solve_sylvester

from heom_mpi._types import Array
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.physics.bath.balance import transfer
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.model.symmetry import Symmetry

LARGEST_NORM = 0.7  # of a reference; most have 0.1 to 0.3, and a rough state gives more
SHARPEST = 10  # of a bath; with modes that decay less, a reference gives a set false slow states


def pair_averages(baths: Sequence[Modes], rule: IndexRule, first_tier: Array) -> tuple[Array, ...]:
    """Returns X of each block, from the stationarity of tier 2.

        R X + X R† = i (T† - T),    T = (B0 + B1) u*.

    ``first_tier`` is u_fk = tr(a_f† rho_k), so tier 2 need not be among the unknowns.
    """
    species, mode, _ = rule.indices
    found = []
    for number, (block, bath) in enumerate(zip(rule.blocks, baths, strict=True)):
        own = np.flatnonzero(species == 2 * number)
        averages = first_tier[np.ix_(np.array(block), own[np.argsort(mode[own])])]
        source = -1j * (bath.empty + bath.filled) @ averages.conj()
        rates = bath.rates + 0j
        found.append(solve_sylvester(rates, rates.conj().T, source + source.conj().T))
    return tuple(found)


def symmetrised(reference: tuple[Array, ...], structure: Structure) -> tuple[Array, ...]:
    """Returns the mean of X over the symmetries; particle-hole conjugation turns X into -X^T.

    One member stands for each orbit, so the hierarchy is exact only for an X that has all
    symmetries. Its averages would magnify any other part from round to round, starting from
    rounding.
    """
    of_block = dict(zip(structure.blocks, reference, strict=False))

    def image(block: tuple[int, ...], symmetry: Symmetry) -> Array:
        pairs = of_block[tuple(symmetry.images[flavour] for flavour in block)]
        return -pairs.T if symmetry.particle_hole else pairs

    return tuple(np.mean([image(b, s) for s in structure.symmetries], axis=0) for b in of_block)


def next_reference(
    reference: tuple[Array, ...], averages: tuple[Array, ...], sharpness: float
) -> tuple[Array, ...]:
    """Returns the new ``averages`` if they are safe as a reference, and else the old one."""
    is_sound = all(np.linalg.norm(pairs, 2) < LARGEST_NORM for pairs in averages)
    return averages if is_sound and sharpness < SHARPEST else reference


def transferred(
    reference: tuple[Array, ...], earlier: Sequence[Modes], baths: Sequence[Modes]
) -> tuple[Array, ...]:
    """Returns V X V†, where V takes the modes of the ``earlier`` baths to those of ``baths``."""
    isometries = map(cache(transfer), baths, earlier)  # equivalent blocks share their modes
    return tuple(v @ pairs @ v.conj().T for pairs, v in zip(reference, isometries, strict=False))
