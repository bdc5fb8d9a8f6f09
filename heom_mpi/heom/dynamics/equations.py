"""The driven equations of one hierarchy: as rank 0 sends them, and as a rank assembles them.

Lambda is linear in H and in the modes' rates. A voltage V shifts a bath's band and mu together,
which adds i V to the rate of each of its modes. So every drive has a matrix Lambda_k of its own.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator, RealGrid
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.dynamics.waveforms import Waveform
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.impurity.memory import Machine
from heom_mpi.heom.impurity.problem import Held
from heom_mpi.heom.steady.multiplets import multiplets
from heom_mpi.heom.steady.slow_states import are_empty, empty_levels
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.linalg.coded import CodedMatrix
from heom_mpi.linalg.krylov.checked import LinearSolution, Solvers
from heom_mpi.linalg.krylov.interfaces import Backend
from heom_mpi.linalg.rows import Rows
from heom_mpi.parallel.group import ALONE, Group
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.model import fock


@dataclass(frozen=True, eq=False, kw_only=True)
class DrivenEquations:
    """All that a rank needs to propagate one hierarchy through the ``times``.

    The ``undriven`` equations have Lambda_0. Each drive has its ``terms`` and its ``waveforms``.
    The state starts as the density matrix ``initial``, or as Lambda_0's null vector. What is
    measured is the average of each of the ``operators``, and then each bath's current over E_0;
    ``leads[b]`` has the baths that reach block b.
    """

    undriven: Equations
    terms: tuple[Parameters, ...]
    waveforms: tuple[Waveform, ...]
    initial: Operator | None
    operators: tuple[Operator, ...]
    leads: tuple[list[int], ...]
    bath_count: int
    times: RealGrid
    tolerance: float  # of one step of the integrator
    steady_residual: float
    held: Held  # the averages that detailed balance fixes, if it is to give the initial state
    is_stiff: bool  # so that the integrator is to be an implicit one

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        impurity: Impurity,
        truncation: Truncation,
        machine: Machine,
        *,
        mu_change: float,
        operators: Sequence[Operator],
        tolerance: float,
        steady_residual: float,
        is_stiff: bool,
    ) -> "DrivenEquations":
        """Returns the equations in an impurity's modes, with H - mu_change N.

        Raises ``TooLarge`` if they do not fit.
        """
        problem = experiment.problem.with_mu_raised(mu_change)
        hierarchy = truncation.hierarchy(impurity)
        baths = truncation.baths(impurity)
        levels = multiplets(problem, impurity.structure)
        empty = empty_levels(levels, are_empty(problem, levels, impurity.tolerances.empty))
        pinned = (np.eye(len(problem.model.hamiltonian)) - sum(empty), *empty)
        terms = []
        for drive in experiment.drives:
            shifts = [_nothing_of(modes).shifted(experiment.of_groups(drive)) for modes in baths]
            terms.append(Parameters.of(drive.operator, shifts, hierarchy.rule))
        undriven = Equations.of(impurity, hierarchy, baths, pinned, None, machine)
        return cls(
            # E_0 stays that of the experiment, since it is the unit of the currents.
            undriven=replace(undriven, hamiltonian=problem.model.hamiltonian),
            terms=tuple(terms),
            waveforms=tuple(drive.waveform for drive in experiment.drives),
            initial=experiment.initial,
            operators=tuple(operators),
            leads=tuple([lead.reservoir for lead in p.leads] for p in impurity.environment.parts),
            bath_count=len(problem.reservoirs),
            times=experiment.measured_times,
            tolerance=tolerance,
            steady_residual=steady_residual,
            held=impurity.tolerances.held,
            is_stiff=is_stiff,
        )

    @cached_property
    def digest(self) -> str:
        """Returns a hash that tells the hierarchies and tolerances of one experiment apart."""
        times = hashlib.sha256(self.times.tobytes()).hexdigest()
        methods = (self.tolerance, self.steady_residual, self.held, self.is_stiff)
        return self.undriven.digest(*methods, times)

    @cached_property
    def stops(self) -> RealGrid:
        """Returns the times at which the integrator must stop: all kinks, and the last time."""
        end = self.times[-1]
        kinks = np.unique(np.concatenate([[end], *(each.kinks for each in self.waveforms)]))
        return kinks[(kinks > 0) & (kinks <= end)]


def _nothing_of(modes: Modes) -> Modes:
    """Returns as many modes in the same groups, without any rate or coupling."""
    names = ("rates", "coupling", "empty", "filled")
    return replace(modes, by_lead=None, **{name: 0 * getattr(modes, name) for name in names})


class DrivenGenerator:
    """Lambda(t) on one rank, with the vectors that start and read a state.

    The measurements of a state u are ``probes`` @ u, of which a current is the real part. ``sizes``
    has the largest entry of each Lambda_k.
    """

    def __init__(self, equations: DrivenEquations, group: Group) -> None:
        self._equations = equations
        self._group = group
        undriven = equations.undriven
        unknowns, symmetries = undriven.hierarchy.numbered(undriven.structure, None, ALONE)
        self._system = System(unknowns, symmetries, parameters=undriven.parameters)
        # The system keeps its first pattern, so that one must have the entries of every drive.
        hamiltonians = [each.hamiltonian for each in (undriven.parameters, *equations.terms)]
        self._matrix(replace(undriven.parameters, hamiltonian=np.abs(hamiltonians).sum(axis=0)))
        self._undriven = Rows(self._matrix(undriven.parameters), group, undriven.spare_bytes)
        matrices = [self._matrix(term) for term in equations.terms]
        self._diagonals = [matrix.diagonal for matrix in matrices]
        self._tables = [matrix.table for matrix in matrices]
        self._are_diagonal = not any(np.triu(each, 1).any() for each in hamiltonians[1:])
        self.sizes = np.array([max(abs(m.diagonal).max(), abs(m.table).max()) for m in matrices])
        self.probes = self._probes()

    def __len__(self) -> int:
        return len(self._system)

    @property
    def entries(self) -> int:
        """Returns the number of entries of Lambda, with its diagonal."""
        return len(self._undriven.matrix.layout.entries) + len(self)

    def strengths(self, time: float) -> tuple[float, ...]:
        """Returns each drive's f(t)."""
        return tuple(waveform(time) for waveform in self._equations.waveforms)

    def rows(self, strengths: tuple[float, ...]) -> Rows:
        """Returns Lambda_0 + sum_k strengths[k] Lambda_k."""
        matrix = self._undriven.matrix
        table = _sum(matrix.table, strengths, self._tables)
        diagonal = _sum(matrix.diagonal, strengths, self._diagonals)
        matrix = replace(matrix, table=table, diagonal=diagonal)
        return Rows(matrix, self._group, self._undriven.spare)

    def multiply(self, strengths: tuple[float, ...], vector: Array) -> Array:
        """Returns the product of those ``rows`` with a vector."""
        if not self._are_diagonal:
            return self.rows(strengths).multiply(vector)
        product = self._undriven.multiply(vector)
        if any(strengths):
            product += _sum(0.0, strengths, self._diagonals) * vector
        return product

    def product_state(self, density: Operator) -> Array:
        """Returns the vector with this density matrix, and no higher ADO."""
        return self._system.at_tier_zero(density, self._system.span())

    def null_vector(self, backend: Backend) -> LinearSolution:
        """Returns the solution of Lambda_0 rho = 0 with tr rho = 1.

        A state that detailed balance has helped to fix would drift. So only the trace is pinned,
        and the levels that are surely empty: far above the band, those hardly decay.
        """
        undriven = self._equations.undriven
        rate = undriven.pinning_rate
        rows = Rows(self._matrix(undriven.parameters, rate), self._group, undriven.spare_bytes)
        others = undriven.slow[0]
        source = self.product_state(rate * others / others.trace())
        solvers = Solvers(backend, rows, undriven.factor_shift)
        try:
            return solvers.solve(0.0, [source], [], self._equations.steady_residual)[0]
        finally:
            solvers.close()

    def _matrix(self, parameters: Parameters, pinning_rate: float = 0.0) -> CodedMatrix:
        """Returns the generator of some parameters, in the one pattern of all."""
        pinned = self._equations.undriven.slow
        return self._system.generator(parameters, ALONE, pinning_rate, pinned)

    def _probes(self) -> sparse.csr_array:
        """Returns a row for each tr(O rho), and then one for each bath's X / E_0.

        The bath's current is Re X, with X = -2i sum_jf c_jf tr(a_f† rho_j) over the indices j of
        annihilation type.
        """
        equations = self._equations
        undriven = equations.undriven
        system = self._system
        elements = np.arange(undriven.hamiltonian.size)
        flat = np.array([each.T.ravel() for each in equations.operators])
        probes = [sparse.csr_array(flat) @ system.reader(system.sector.shallow_keys(0, elements))]
        species, mode, _ = undriven.hierarchy.rule.indices
        annihilators = fock.annihilators(system.sector.flavours).reshape(-1, len(elements))
        currents = sparse.csr_array((equations.bath_count, len(self)), dtype=complex)
        for number, block in enumerate(undriven.structure.blocks):
            indices = np.flatnonzero(species == 2 * number)
            ladders = annihilators[list(block)]
            used = np.flatnonzero(ladders.any(axis=0))
            couplings = undriven.baths[number].lead_couplings[..., mode[indices]]
            weights = np.zeros((equations.bath_count, len(indices), len(used)), dtype=complex)
            weights[equations.leads[number]] = couplings.swapaxes(1, 2) @ ladders[:, used]
            slots = np.repeat(1 + indices, len(used))
            keys = system.sector.shallow_keys(slots, np.tile(used, len(indices)))
            currents += sparse.csr_array(weights.reshape(len(weights), -1)) @ system.reader(keys)
        return sparse.vstack([*probes, -2j / undriven.coupling * currents], format="csr")


def _sum(first: Array | float, factors: Sequence[float], arrays: Sequence[Array]) -> Array:
    """Returns first + sum_k factors[k] arrays[k]."""
    total = np.asarray(first)
    for factor, array in zip(factors, arrays, strict=True):
        if factor:
            total = total + factor * array
    return total
