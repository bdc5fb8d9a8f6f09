"""The vectors that a user sees: every unknown of the steady state's charge sector, unfolded.

A solve stores one unknown for each orbit of its symmetries, which only a symmetric state allows.
These vectors have each unknown by itself, so they also hold a polarised or an empty impurity.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.orbits import Orbits, Relabellings
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.hierarchy.unknowns import Keys
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.parallel.group import ALONE
from heom_mpi.physics.model.symmetry import Symmetry

Label = tuple[int, ...]  # the indices of an ADO


def without_symmetries(equations: Equations) -> Equations:
    """Returns the equations with no symmetry but the identity, and only the trace pinned."""
    identity = Symmetry(tuple(range(equations.structure.charges.flavours)))
    return replace(
        equations,
        structure=replace(equations.structure, symmetries=(identity,)),
        slow=(np.eye(len(equations.hamiltonian)),),
    )


class Ados:
    """Numbers the elements of all ADOs of some equations, and reads them from a vector."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._rule = equations.hierarchy.rule
        self.index_count = len(self._rule.indices[0])
        self._states = len(equations.hamiltonian)
        unknowns, _ = equations.hierarchy.numbered(equations.structure, None, ALONE)
        self.is_selection = isinstance(unknowns, Orbits)
        self._unknowns: Sector | Orbits = unknowns
        if isinstance(unknowns, Orbits):
            self._unknowns = _unfolded(unknowns, equations.structure.symmetries)
        self._system = System(self._unknowns)

    def __len__(self) -> int:
        return len(self._unknowns)

    @property
    def keys(self) -> Keys:
        """The key of each entry of a vector."""
        return self._system.keys(slice(0, len(self)))

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        """The ascending indices of every ADO that has unknowns, tier by tier."""
        slots = np.unique(self.keys[:, :-1], axis=0).tolist()
        labels = [tuple(slot - 1 for slot in reversed(row) if slot) for row in slots]
        return tuple(sorted(labels, key=lambda label: (len(label), label)))

    def keeps(self, label: Label) -> bool:
        """Returns whether the truncation keeps an ADO, even if a conserved charge makes it zero."""
        if self.is_selection:
            return len(label) <= self._unknowns.slots
        cost = self._rule.indices[2][list(label)].sum()
        return len(label) <= self._rule.whole or bool(cost <= self._rule.cost_limit)

    def generator(self) -> sparse.csr_array:
        """Returns Lambda, with no average pinned or drained."""
        pinning_rate = 0.0
        pinned = [np.eye(self._states)]
        coded = self._system.generator(self._equations.parameters, ALONE, pinning_rate, pinned)
        matrix = coded.to_csr()
        matrix.eliminate_zeros()
        return matrix

    def from_solver(self, system: System, state: Array) -> Array:
        """Returns the vector of a state that is stored as a solver's ``system`` has it."""
        return system.values(self.keys, state)

    def for_solver(self, system: System, vector: Array) -> Array:
        """Returns a vector in the order of a solver's ``system``, which has no symmetries."""
        return self._system.values(system.keys(slice(0, len(system))), vector)

    def with_tier_zero(self, density: Operator) -> Array:
        """Returns the vector with the elements of rho that the sector holds, and no other ADO."""
        vector = np.zeros(len(self), dtype=complex)
        numbers, signs = self._unknowns.locate(self._keys_of(()))
        is_held = signs != 0
        vector[numbers[is_held]] = (signs * density.ravel())[is_held]
        return vector

    def ado(self, vector: Array, label: Label) -> Operator:
        """Returns the ADO of a vector with these indices, which is antisymmetric in them.

        About a Gaussian reference X the vector holds the connected ADOs rho', and this is an ADO of
        rho = exp(sum_kl X_kl m_k† m'_l†) rho'.
        """
        if not self._equations.hierarchy.reference:
            return self._stored(vector, label)
        return self._with_pairs(vector, (), label)

    def _with_pairs(self, vector: Array, unpaired: Label, rest: Label) -> Operator:
        """Returns Wick's sum, in which each index of the ``rest`` has a partner there or none."""
        if not rest:
            return self._stored(vector, unpaired)
        first, *others = rest
        total = self._with_pairs(vector, (*unpaired, first), tuple(others))
        for place, partner in enumerate(others):
            if pair := self._pair_averages[first, partner]:
                left = (*others[:place], *others[place + 1 :])
                total += (-1) ** place * pair * self._with_pairs(vector, unpaired, left)
        return total

    @cached_property
    def _pair_averages(self) -> Array:
        """The Gaussian reference as an antisymmetric matrix between any two indices."""
        species, mode, _ = self._rule.indices
        pairs = np.zeros((len(mode), len(mode)), dtype=complex)
        for block, reference in enumerate(self._equations.hierarchy.reference):
            annihilating = np.flatnonzero(species == 2 * block)
            creating = np.flatnonzero(species == 2 * block + 1)
            in_modes = np.ix_(mode[annihilating], mode[creating])
            pairs[np.ix_(annihilating, creating)] = reference[in_modes]
        return pairs - pairs.T

    def _stored(self, vector: Array, label: Label) -> Operator:
        """Returns what a vector holds for these indices, as a matrix on the Fock space."""
        values = self._system.values(self._keys_of(label), vector)
        return values.reshape(self._states, self._states)

    def _keys_of(self, label: Label) -> Keys:
        """Returns the key of every element of one ADO."""
        keys = self._unknowns.shallow_keys(0, np.arange(self._states**2))
        keys[:, : len(label)] = np.array(label, dtype=int) + 1
        return keys


def _unfolded(orbits: Orbits, symmetries: tuple[Symmetry, ...]) -> Orbits:
    """Returns the list of all members of the orbits."""
    rule = orbits.rule
    images = [Relabellings(rule, [each]).first_images(orbits.keys)[0] for each in symmetries]
    identity = Relabellings(rule, [Symmetry(tuple(range(orbits.flavours)))])
    return Orbits(identity, identity.distinct(np.concatenate(images)))
