"""The two solves of linear response: a flow's left solution, and the kernels that follow from it.

A flow p . rho has the left solution l Lambda = p - (p . rho) tr, and a change of Lambda moves it by
-l dLambda rho. A change of a lead is one further index of an ADO, with which the hierarchy is that
of G. So it moves the flow by integrals of the changed Gamma f and Gamma over *kernels*

    K_fg(z) = -i l a_f (Lambda - iz)^-1 a†_g rho,

where a and a† act from the left or the right. That index needs no modes, and costs no depth. With
the trace in place of l, and a† on both sides, the kernel is G.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.heom.currents.flows import Flow
from heom_mpi.heom.currents.leads import paths
from heom_mpi.heom.frequencies.curves import KrylovCurve
from heom_mpi.heom.frequencies.shifted import USUAL_STEPS
from heom_mpi.heom.impurity.channels import Column, Element, columns_of, green_channels
from heom_mpi.heom.impurity.workspace import Worker, Workspace
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.steady.mixture import USUAL_PASSES
from heom_mpi.linalg.krylov.convergence import ConvergenceTest
from heom_mpi.linalg.krylov.lanczos import Breakdown, Lanczos
from heom_mpi.parallel.tasks import Work
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.model import fock

Sides = tuple[float, float]  # the factors of an operator on the left and on the right
LEFT: Sides = (1, 0)
RIGHT: Sides = (0, 1)
BOTH: Sides = (1, 1)

# Of a point's residual, for a kernel times the energy scale. That is tighter than for G, since a
# blockaded flow is a small part of its kernel.
KERNEL_TOLERANCE = 0.1
# Rounding lets a long run settle no further, and a looser one would pass for a truncation's error.
KERNEL_RANGE = (1e-10, 5e-6)
LINK_RESIDUAL = 1e-4  # of a left solution, over the transmission of the weakest link
FINEST_LEFT = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Kernels:
    """The kernels of one source: that of the trace, and then those of each left solution and side.

    ``curves`` has them for each channel, and ``elements`` says which (f, g) a channel gives.
    """

    flavours: int
    elements: Sequence[Element]
    curves: Mapping[str, Sequence[KrylovCurve]]

    def __call__(self, z: Points) -> Array:
        """Returns the values, indexed (kernel, z, flavour, flavour)."""
        known = {name: np.array([curve(z) for curve in own]) for name, own in self.curves.items()}
        shape = known[self.elements[0].channel].shape
        values = np.zeros((*shape, self.flavours, self.flavours), dtype=complex)
        for element in self.elements:
            values[..., element.row, element.column] = known[element.channel]
        return values

    def earlier(self) -> "Kernels":
        """Returns the kernels before the last steps of their runs, which shows their error."""
        curves = {name: [curve.earlier() for curve in own] for name, own in self.curves.items()}
        return replace(self, curves=curves)


def solve_left(
    worker: Worker, solution: Solution, baths: tuple[Modes, ...], flows: Sequence[Flow]
) -> Work[tuple[Array, float]]:
    """Returns each flow's left solution l in these baths, with l . rho = 0, and the worst residual.

    A held average has to follow the change, and drained coherences may be what carries the current.
    So only the trace stays pinned, and the empty levels, which would trap the dot for ever.
    """
    pinned = (solution.slow.free[0], *solution.slow.drained)
    equations = replace(solution.equations, baths=baths, slow=pinned, drain=None)
    space = yield from worker.workspace_for(0, equations)
    yield from space.assemble([None])
    system = space.system(None)
    whole = slice(0, len(system))
    metric = system.metric(whole)
    annihilators = fock.annihilators(system.sector.flavours)
    sources = np.array([flow.probe(system, annihilators) for flow in flows]) / metric
    tolerance = _left_residual(solution)
    width = 1 if len(flows) <= space.groups else 2  # a pair costs little more than one
    found = yield [
        space.task("steady_state", _left, sources[k : k + width], tolerance, length=USUAL_PASSES)
        for k in range(0, len(flows), width)
    ]
    lefts, residuals = map(np.concatenate, zip(*found, strict=True))
    trace = system.probe(np.eye(len(equations.hamiltonian)), whole) / metric
    return lefts - np.outer(lefts @ (metric * solution.state), trace), float(residuals.max())


def _left_residual(solution: Solution) -> float:
    """Returns the steady state's residual, or less if a weak link leaves a small difference."""
    problem = solution.problem
    usual = solution.impurity.tolerances.steady_residual
    transmission = paths(problem, problem.energy_scale)[1].sum(axis=(1, 2)).min()
    rounding = np.finfo(float).eps * problem.reach / problem.coupling
    return float(min(usual, max(LINK_RESIDUAL * transmission, FINEST_LEFT, rounding)))


def _left(space: Workspace, sources: Array, tolerance: float) -> tuple[Array, Array]:
    """Returns the whole left solutions for one source or two, and their residuals. It is a task."""
    rows = space.generator(None).transposed
    found = space.solve(rows, 0.0, list(sources[:, rows.span]), tolerance)
    vectors = [space.group.whole(each.vector) for each in found]
    return np.array(vectors), np.array([each.residual for each in found])


def solve_kernels(
    worker: Worker,
    solution: Solution,
    lefts: Array,
    probe_sides: Sequence[Sides],
    points: Mapping[Sides, Points],
) -> Work[list[Kernels]]:
    """Returns the kernels of each source's sides, which have settled at that source's ``points``.

    This follows ``solve_left``. One Lanczos run gives all kernels of a source and a column of G.
    """
    problem = solution.problem
    structure = solution.equations.structure
    channels, elements = green_channels(problem.model, structure)
    elements = [e for e in elements if any({e.row, e.column} <= set(b) for b in structure.blocks)]
    names = {element.channel for element in elements}
    columns = columns_of(channel for channel in channels if channel.name in names)
    space = yield from worker.workspace_for(0, solution.equations)
    yield from space.assemble(column[0].sector for column in columns)
    runs = list(product(points, columns))
    arguments = (solution.state, lefts, probe_sides)
    found = yield [
        space.task(
            "frequencies",
            _run,
            column,
            sides,
            _test(solution, points[sides]),
            *arguments,
            length=USUAL_STEPS,
        )
        for sides, column in runs
    ]
    if not all(found):
        raise Breakdown("a Lanczos run for the currents broke down")
    curves: dict[Sides, dict[str, list[KrylovCurve]]] = {sides: {} for sides in points}
    for (sides, _), of_column in zip(runs, found, strict=True):
        curves[sides] |= of_column
    flavours = problem.model.flavours
    return [Kernels(flavours=flavours, elements=elements, curves=own) for own in curves.values()]


def _test(solution: Solution, z: Points) -> ConvergenceTest:
    """Returns the test of whether the kernels have settled at the points z."""
    residual = solution.impurity.tolerances.shifted_residual
    typical = 1 / solution.problem.energy_scale
    z = np.unique(z)
    return ConvergenceTest(
        shifts=-1j * z,
        tolerances=np.full(len(z), typical * np.clip(KERNEL_TOLERANCE * residual, *KERNEL_RANGE)),
        gains=KERNEL_TOLERANCE / z.imag,
        typical=typical,
        solved=z[:0],
        residual=residual,
    )


def _run(
    space: Workspace,
    column: Column,
    sides: Sides,
    test: ConvergenceTest,
    state: Array,
    lefts: Array,
    probe_sides: Sequence[Sides],
) -> dict[str, list[KrylovCurve]]:
    """Returns the curves of each channel in a column, for one source. It is a task.

    It returns none if the process breaks down. As a probe, l a_L is a†_L l, and l a_R is -a†_R l.
    """
    rows = space.generator(column[0].sector)
    system = space.system(column[0].sector)
    probes = []
    for channel in column:
        probes.append(system.probe(channel.probe, rows.span))
        # One row stands for a whole orbit, so a probe must have the solution's symmetries.
        creator = np.mean([each.transform(channel.probe.T) for each in channel.symmetries], axis=0)
        for left, (on_left, on_right) in product(lefts, probe_sides):
            action = space.source(system, creator, (on_left, -on_right), rows.span)
            probes.append(rows.matrix.metric * (action @ left))
    source = space.source(system, column[0].source, sides, rows.span) @ state
    lanczos = Lanczos(rows, source, np.array(probes))
    try:
        matrix, _ = lanczos.run(test)
    except Breakdown:
        return {}
    finally:
        space.worker.iterations += lanczos.steps
    curves = [KrylovCurve(each, -1j, is_symmetric=False) for each in matrix.by_probe()]
    count = len(curves) // len(column)
    return {channel.name: curves[k * count : (k + 1) * count] for k, channel in enumerate(column)}
