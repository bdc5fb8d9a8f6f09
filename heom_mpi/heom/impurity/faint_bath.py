"""Thermal equilibrium for a spin or an orbital whose column in a table is zero.

Its occupation is conserved, so the equations of motion leave it open. In equilibrium any bath,
however faint, gives it the thermal value, as QMC does. Under a bias no such limit exists.
"""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Tabulated
from heom_mpi.physics.model.uniqueness import require_unique_steady_state

FAINT = 1e-8  # of the other flavours' Gamma: the finest ordinary accuracy


def with_faint_bath(problem: Problem) -> Problem:
    """Returns the problem with a faint Gamma for a table's flavours that nothing else relaxes."""
    first, *others = problem.reservoirs
    tables = [shape for _, shape in first.parts if isinstance(shape, Tabulated)]
    if len(tables) < len(first.parts) or not problem.in_equilibrium:
        return problem
    coupling = spectral_part(problem.delta(problem.probe_points)).sum(axis=0)
    has_no_bath = coupling.diagonal() == 0
    if not has_no_bath.any() or _relaxes(problem, coupling):
        return problem
    faint = FAINT * sum(np.trace(shape.table.values, axis1=1, axis2=2) for shape in tables)
    parts = []
    for (flavours, _), shape in zip(first.parts, tables, strict=True):
        added = np.multiply.outer(faint, np.diag(has_no_bath[list(flavours)]))
        table = PiecewiseLinear(shape.table.nodes, shape.table.values + added)
        parts.append((flavours, replace(shape, table=table)))
    return Problem(problem.model, (replace(first, parts=tuple(parts), _known={}), *others))


def _relaxes(problem: Problem, coupling: Array) -> bool:
    """Returns whether the Hamiltonian links every flavour to those that have a bath."""
    try:
        require_unique_steady_state(problem.model, coupling)
    except InputError:
        return False
    return True
