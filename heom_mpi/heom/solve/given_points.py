"""Solve channels at just the frequencies that are asked for, with no curve between them."""

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.heom.frequencies.points import RESIDUAL, VALUE, solve_neighbours
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.heom.solve.sampling import sampling_for, workload
from heom_mpi.parallel.tasks import Work


def sum_at_points(
    space: Workspace, impurity: Impurity, channels: list[Channel], z: Points
) -> Work[tuple[Array, list[str]]]:
    """Returns the sum of the channels at each z, and a sentence if any solve has failed.

    Each value is -i p (Lambda - iz)^-1 b, where b comes from the state in the workspace.
    """
    work = workload(impurity, space.equations, channels, ranks=1, sites=1)
    sampling = sampling_for(impurity, Settings(method="ksp"), work, None, is_green=False)
    # Each solve starts from the earlier ones, so neighbours should follow each other.
    ascending, places = np.unique(z, return_inverse=True)
    yield from space.assemble(channel.sector for channel in channels)
    found = yield [
        space.task("frequencies", solve_neighbours, (channel,), sampling, ascending)
        for channel in channels
    ]
    tables = np.array([table[:, 0] for table, _ in found])
    residuals = tables[:, :, RESIDUAL].real.max(axis=0)
    failures = []
    if count := np.count_nonzero(~(residuals <= sampling.residual)):
        failures.append(
            f"{count} frequencies have a residual of up to {residuals.max():.1e}, not "
            f"{sampling.residual:.1e}; raise them above the real axis"
        )
    return tables[:, :, VALUE].sum(axis=0)[places], failures
