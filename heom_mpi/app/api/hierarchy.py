"""The public ``Hierarchy``: one impurity's equations of motion, open to inspection."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.app.api.checked_input import (
    checked_array,
    checked_density,
    checked_pair,
    checked_retarded_points,
    warn_of_problems,
)
from heom_mpi.app.api.fixed_hierarchy import (
    FixedHierarchy,
    fixed_hierarchy,
    green_of_selection,
    green_of_vector,
    pair_channels,
    require_memory,
)
from heom_mpi.app.api.hierarchy_state import HierarchyState, checked_vector, indices_of
from heom_mpi.app.api.solving import impurity_problem, on_ranks
from heom_mpi.app.api.user_bath import Bath
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.memory import BYTES_PER_ENTRY
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.solve.ados import Ados, Label
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config.consistency import checked_solver

NEGLIGIBLE = 1e-12  # of a matrix or a vector: a smaller difference is rounding
ONLY_STEADY = (
    "this hierarchy is a selection, whose unknowns suit only its steady state; "
    'for other states give truncation="weight", a cap or a level'
)


class Hierarchy:
    """The hierarchical equations of motion of one impurity, d(rho)/dt = -Lambda rho.

    It is one fixed hierarchy: that of the given ``level`` or ``cap``, or else the one on which
    ``solve_impurity`` meets the ``accuracy``. If that is missed, a ``RuntimeWarning`` is issued.

    Parameters
    ----------
    hamiltonian : array_like
        A Hermitian matrix that includes -mu N, from ``hubbard`` or built from ``operators``.
    bath : Bath or list of Bath
        Several baths may differ in mu, temperature, voltage and orbitals; see ``Bath.at``.
    temperature : float
        That of every bath that has none of its own.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the refinement. All must make the call, and each gets the whole
        hierarchy, whose methods it then runs alone.
    **solver
        The keys of a config's ``[solver]`` table, such as ``accuracy``.

    Attributes
    ----------
    labels : tuple
        The label of every auxiliary density operator (ADO) that has unknowns: a tuple of
        ascending indices, whose length is its tier. The first is ``()``, for the density matrix.
    indices : tuple
        What each index means, with its ``flavours``, ``mode``, ``sign``, ``rate`` and ``coupling``.
    is_selection : bool
        Whether the unknowns were selected by their effect, and so suit only the steady state.
    problems : tuple of str
        The targets that were missed.

    Examples
    --------
    >>> bath = hm.Bath.lorentzian(0.3, 3.0)
    >>> hierarchy = hm.Hierarchy(hm.hubbard(2.0), bath, 0.5, level=2, pade_order=1)
    >>> len(hierarchy.indices), hierarchy.labels[:3], hierarchy.labels[-1]
    (8, ((), (0,), (1,)), (6, 7))
    """

    def __init__(
        self,
        hamiltonian: ArrayLike,
        bath: Bath | Sequence[Bath],
        temperature: float,
        *,
        comm: Any = None,
        **solver: Any,
    ) -> None:
        def work(on_root: ImpuritySolver) -> FixedHierarchy:
            return fixed_hierarchy(on_root, *impurity_problem(hamiltonian, bath, temperature))

        settings = Settings(**checked_solver(solver))
        self._fixed = on_ranks(comm, settings, work)
        self._settings = replace(settings, ranks_per_group=None)  # the methods run on one rank
        self._model = self._fixed.impurity.problem.model
        self._ados = Ados(self._fixed.equations)
        self.indices = indices_of(self._fixed.impurity, self._fixed.equations, self._fixed.basis)
        self.is_selection = self._ados.is_selection
        self.problems = self._fixed.problems
        if comm is None or comm.rank == 0:
            warn_of_problems(self.problems, stacklevel=2)

    def __repr__(self) -> str:
        return f"<Hierarchy: {self._fixed.truncation}, {len(self._ados)} unknowns>"

    @property
    def labels(self) -> tuple[Label, ...]:
        """The label of every ADO that has unknowns, tier by tier."""
        return self._ados.labels

    def generator(self) -> sparse.csr_array:
        """Lambda itself, with nothing pinned or drained: d(vector)/dt = -Lambda vector.

        If a state relaxes so slowly that Lambda's null vector is not the ``steady_state``, a
        ``RuntimeWarning`` says so.

        Returns
        -------
        scipy.sparse.csr_array
            A new square matrix, which acts on the ``vector`` of any state.

        Examples
        --------
        >>> hierarchy = hm.Hierarchy(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 3.0), 0.5, level=2)
        >>> bool(abs(hierarchy.generator() @ hierarchy.steady_state().vector).max() < 1e-8)
        True
        """
        size = self._fixed.equations.hierarchy.size
        entries = len(self._ados) * size.entries / size.rows
        require_memory("its generator needs", BYTES_PER_ENTRY * entries, self._fixed.memory)
        if self._fixed.null_vector_misses:
            warnings.warn(
                "a state relaxes too slowly for this truncation, so the generator's null vector "
                "and its limit of long times miss the accuracy; steady_state() takes that state's "
                "population from detailed balance, and is not quite stationary",
                RuntimeWarning,
                stacklevel=2,
            )
        return self._ados.generator()

    def steady_state(self) -> HierarchyState:
        """The state with Lambda rho = 0 and tr rho = 1.

        Where a slow rate spoils that solution, detailed balance fixes the slow populations, as in
        ``solve_impurity``. Lambda rho is then small, but not zero.

        Returns
        -------
        HierarchyState
            A new one at each call.

        Examples
        --------
        >>> hierarchy = hm.Hierarchy(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 3.0), 0.5, level=2)
        >>> print(f"{hierarchy.steady_state().density_matrix.trace().real:.6f}")
        1.000000
        """
        return self.state(self._fixed.vector)

    def state(self, vector: ArrayLike) -> HierarchyState:
        """The state that a vector holds, such as one that you have propagated.

        Parameters
        ----------
        vector : array_like
            One number for each row of the ``generator``.

        Returns
        -------
        HierarchyState
            With a copy of the vector.

        Examples
        --------
        >>> hierarchy = hm.Hierarchy(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 3.0), 0.5, level=2)
        >>> twice = hierarchy.state(2 * hierarchy.steady_state().vector)
        >>> print(f"{twice.density_matrix.trace().real:.6f}")
        2.000000
        """
        return HierarchyState(checked_vector(vector, self._ados), self._ados, self._fixed.basis)

    def product_state(self, density_matrix: ArrayLike) -> HierarchyState:
        """The state of an impurity that has just met its baths, so that all higher ADOs are zero.

        Parameters
        ----------
        density_matrix : array_like
            Hermitian, with trace 1. It may not join states that differ in a conserved charge.

        Returns
        -------
        HierarchyState
            A start for propagation in time. A selection has none.

        Examples
        --------
        >>> from scipy.sparse.linalg import expm_multiply
        >>> hierarchy = hm.Hierarchy(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 3.0), 0.5, level=2)
        >>> empty = hierarchy.product_state(np.diag([1, 0, 0, 0]))
        >>> later = hierarchy.state(expm_multiply(-1.0 * hierarchy.generator(), empty.vector))
        >>> print(f"{later.density_matrix[0, 0].real:.1f}")
        0.6
        """
        density = checked_density(density_matrix, self._model)
        if self.is_selection:
            raise InputError(ONLY_STEADY)
        state = self.state(self._ados.with_tier_zero(density))
        lost = np.abs(state.density_matrix - density)
        if lost.max() > NEGLIGIBLE:
            row, column = np.unravel_index(lost.argmax(), lost.shape)
            raise InputError(
                f"density_matrix[{row}, {column}] joins two states that differ in a conserved "
                "charge, such as N or S_z; the hierarchy does not store such elements"
            )
        return state

    def green(self, state: HierarchyState, A: ArrayLike, B: ArrayLike, z: ArrayLike) -> Array:
        """The retarded function -i int_0^inf dt exp(izt) <A(t) B ± B A(t)> in a state.

        Two odd operators take the anticommutator, and two even ones the commutator. Each point is
        solved to a residual. A ``RuntimeWarning`` tells of any that misses it, and of a commutator
        near z = 0 that a slow rate makes less accurate than was asked.

        Parameters
        ----------
        state : HierarchyState
            The state at t = 0. A selection takes only its steady state.
        A, B : array_like
            Local operators, as matrices of the Hamiltonian's size.
        z : array_like
            Complex frequencies on or above the real axis, of any shape.

        Returns
        -------
        ndarray
            Complex, with the shape of ``z``.

        Examples
        --------
        >>> a = hm.operators()[0, 0]
        >>> hierarchy = hm.Hierarchy(hm.hubbard(0.0), hm.Bath.lorentzian(0.5, 3.0), 0.5, level=2)
        >>> print(f"{hierarchy.green(hierarchy.steady_state(), a, a.T, 0.0).imag:.2f}")
        -2.00
        """
        if not isinstance(state, HierarchyState) or state._ados is not self._ados:
            raise InputError("state must come from this hierarchy; its state() takes a vector")
        vector = checked_vector(state.vector, self._ados)
        operators = (checked_array("A", A, complex), checked_array("B", B, complex))
        if any(each.shape != self._model.hamiltonian.shape for each in operators):
            raise InputError("A and B must be matrices of the Hamiltonian's size")
        probe, source = map(self._fixed.basis.solved_operator, checked_pair(operators, self._model))
        points = checked_retarded_points(z)
        values = self._green(vector, (probe, source), points.ravel())
        return values.reshape(points.shape)[()]

    def _green(self, vector: Array, pair: tuple[Operator, Operator], z: Array) -> Array:
        """Returns the pair's function at a list of points, for arguments that are checked."""
        fixed = self._fixed
        if not len(z) or not pair_channels(pair, fixed.impurity.structure):
            return np.zeros(len(z), dtype=complex)  # a conserved charge forbids it
        if self.is_selection:
            factor = np.trace(self._ados.ado(vector, ()))
            if np.abs(vector - factor * fixed.vector).max() > NEGLIGIBLE * abs(factor):
                raise InputError(ONLY_STEADY)
            work = partial(green_of_selection, fixed=fixed, pair=pair, z=z)
        else:
            factor = 1.0
            work = partial(
                green_of_vector, fixed=fixed, ados=self._ados, vector=vector, pair=pair, z=z
            )
        values, failures = on_ranks(None, self._settings, work)
        warn_of_problems(failures, stacklevel=3)
        return factor * values
