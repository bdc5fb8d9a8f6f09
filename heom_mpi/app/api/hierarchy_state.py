"""A state of the public ``Hierarchy``, and the meaning of its indices."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.app.api.checked_input import checked_array
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.solve.ados import Ados, Label
from heom_mpi.results.basis import UsersBasis


@dataclass(frozen=True, eq=False, kw_only=True)
class Index:
    """What one index of an ADO stands for: a ``mode`` of the bath of some ``flavours``.

    Its ``sign`` is "-" if it belongs to C-, and "+" if to C+. ``rate`` is the mode's diagonal
    element of R, and ``coupling`` has its c, indexed (bath, flavour).
    """

    flavours: tuple[int, ...]
    mode: int
    sign: str
    rate: complex
    coupling: Array = field(repr=False)


def indices_of(impurity: Impurity, equations: Equations, basis: UsersBasis) -> tuple[Index, ...]:
    """Returns the meaning of every index, in the order of their numbers."""
    problem = impurity.problem
    species, mode, _ = equations.hierarchy.rule.indices
    indices = []
    for own_species, own_mode in zip(species.tolist(), mode.tolist(), strict=True):
        block, is_creation = divmod(own_species, 2)
        flavours = equations.structure.blocks[block]
        modes = equations.baths[block].conjugated() if is_creation else equations.baths[block]
        baths = [lead.reservoir for lead in impurity.environment.parts[block].leads]
        coupling = np.zeros((len(problem.reservoirs), problem.model.flavours), dtype=complex)
        coupling[np.ix_(baths, flavours)] = modes.lead_couplings[..., own_mode]
        if basis.solved is not None:
            vectors = basis.solved.conj() if is_creation else basis.solved
            coupling = coupling @ vectors.T
            flavours = tuple(np.flatnonzero(vectors[:, flavours].any(axis=1)).tolist())
        index = Index(
            flavours=flavours,
            mode=own_mode,
            sign="+" if is_creation else "-",
            rate=complex(modes.rates[own_mode, own_mode]),
            coupling=coupling,
        )
        indices.append(index)
    return tuple(indices)


def checked_vector(values: object, ados: Ados) -> Array:
    """Returns a copy of a user's vector, which must have one finite number for each unknown."""
    vector = checked_array("the vector", values, complex)
    if vector.shape != (len(ados),):
        raise InputError(f"the vector must have the shape ({len(ados)},), not {vector.shape}")
    return vector


@dataclass(eq=False)
class HierarchyState:
    """The density matrix together with all auxiliary density operators (ADOs).

    A ``Hierarchy`` makes these. ``state[label]`` is short for ``state.ado(label)``.

    Attributes
    ----------
    vector : ndarray
        Every unknown, in the order of ``Hierarchy.generator``. You may change it.
    density_matrix : ndarray
        The impurity's reduced density matrix, which is the ADO with the label ``()``.
    labels : tuple
        Those of ``Hierarchy.labels``.

    Examples
    --------
    >>> state = hm.Hierarchy(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 3.0), 0.5).steady_state()
    >>> print(state.density_matrix.diagonal().real.round(2))
    [0.11 0.39 0.39 0.11]
    """

    vector: Array
    _ados: Ados = field(repr=False)
    _basis: UsersBasis = field(repr=False)

    @property
    def density_matrix(self) -> Operator:
        """The ADO of tier 0."""
        return self.ado(())

    @property
    def labels(self) -> tuple[Label, ...]:
        """The label of every ADO that has unknowns, tier by tier."""
        return self._ados.labels

    def ado(self, label: Sequence[int]) -> Operator:
        """One auxiliary density operator.

        Parameters
        ----------
        label : tuple of int
            Distinct places in ``Hierarchy.indices``. Their number is the ADO's tier, and an
            exchange of two changes its sign.

        Returns
        -------
        ndarray
            A matrix of the Hamiltonian's size.

        Examples
        --------
        >>> hierarchy = hm.Hierarchy(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 3.0), 0.5, level=2)
        >>> state = hierarchy.steady_state()
        >>> state.ado((0,)).shape, np.array_equal(state.ado((0, 1)), -state.ado((1, 0)))
        ((4, 4), True)
        """
        try:
            indices = tuple(map(operator.index, label))
        except TypeError:
            raise InputError(f"a label must be a tuple of whole numbers, not {label!r}") from None
        count = self._ados.index_count
        if len(set(indices)) < len(indices) or not all(0 <= index < count for index in indices):
            raise InputError(f"a label needs distinct indices from 0 to {count - 1}, not {label!r}")
        if not self._ados.keeps(indices):
            raise InputError(f"the truncation has dropped the ADO {indices}; raise level or cap")
        return self._basis.density(self._ados.ado(checked_vector(self.vector, self._ados), indices))

    def __getitem__(self, label: Sequence[int]) -> Operator:
        return self.ado(label)
