"""The functions besides G for which a dot's unknowns are selected.

A selection keeps what changes G by more than an absolute threshold. Two things would never pass it,
so that all rungs agreed on a wrong result: the amplitude through a weak link, which alone carries
the current; and the averages of four operators in the noise, on which a free G does not depend.
"""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Operator, RealArray
from heom_mpi.heom.currents.kernels import RIGHT
from heom_mpi.heom.currents.leads import paths
from heom_mpi.heom.impurity.channels import Channel, columns_of, green_channels
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.targets import phases, summed
from heom_mpi.physics.model import fock

WEAK = 0.1  # an element of G that is smaller, times the energy scale, is selected for by itself
CARRYING = 0.1  # if its transmission is this share of a lead's largest


def flow_channels(
    problem: Problem, for_noise: bool, structure: Structure, _: Operator
) -> list[Channel]:
    """Returns for each column of G a channel of its weak links, and one ``for_noise``.

    Each weak link counts relative to its own size. Tier 0 of a left solution is mostly a sum of
    occupations, so the noise's probe is a_f times such a sum.
    """
    flavours = problem.model.flavours
    channels, elements = green_channels(problem.model, structure)
    sizes = _weak_links(problem)
    size_of = {e.channel: sizes[e.row, e.column] for e in elements if sizes[e.row, e.column]}
    occupations = (fock.occupations(flavours) - 1 / 2) @ phases(flavours)
    found = []
    for column in columns_of(channels):
        links = [replace(c, probe=c.probe / size_of[c.name]) for c in column if c.name in size_of]
        if links:
            found.append(summed(tuple(links)))
        if for_noise:
            whole = summed(column)
            found.append(replace(whole, probe=whole.probe * occupations, sides=RIGHT))
    return found


def _weak_links(problem: Problem) -> RealArray:
    """Returns about E |G_fg| for each weak element that carries a lead's current, and else 0."""
    sizes, passing = paths(problem, problem.energy_scale)
    carries = (passing > CARRYING * passing.max(axis=(1, 2), keepdims=True)).any(axis=0)
    return np.where((carries | carries.T) & (sizes < WEAK), sizes, 0.0)
