"""The susceptibilities that a run wants of its lattice. All of one channel share their solves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heom_mpi._types import IntArray, RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.dmft.susceptibility.bubble import Bubbles
from heom_mpi.dmft.susceptibility.errors import Susceptibility
from heom_mpi.dmft.susceptibility.lattice_part import LatticePart
from heom_mpi.dmft.susceptibility.refinement import susceptibility
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.physics.lattice.wave_vectors import CENTER, CORNER

# The quantities that are chi at one wave vector, each with its channel and that vector.
AT_ONE_POINT = {
    "compressibility": ("charge", CENTER),
    "uniform_susceptibility": ("spin", CENTER),
    "staggered_susceptibility": ("spin", CORNER),
}
# The name under which a run refines for chi(q) at the user's own wave vectors, by its channel.
AT_ALL_POINTS = {"spin": "spin's chi(q)", "charge": "charge's chi(q)"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """A lattice's ``bubbles``, and what is ``wanted`` of them.

    That is, for each channel and each name, the numbers of some wave vectors or of one. ``fields``
    says for each channel how strongly its field acts on each function of the bubble. ``stored`` is
    what a result holds of the user's own wave vectors.
    """

    bubbles: Bubbles
    wanted: dict[str, dict[str, IntArray | int]]
    fields: dict[str, RealArray]
    stored: dict[str, Any]

    @property
    def names(self) -> list[str]:
        """Returns the names of all that is wanted."""
        return [name for by_name in self.wanted.values() for name in by_name]

    def solve(
        self, solver: ImpuritySolver, approximation: Approximation, bound: float
    ) -> dict[str, Susceptibility]:
        """Returns each susceptibility by its name, refined for the relative error ``bound``."""
        with solver.scheduler.watch("lattice"):
            lattice = LatticePart.of(approximation, self.bubbles, bound)
        found: dict[str, Susceptibility] = {}
        for channel, by_name in self.wanted.items():
            rows = {name: self.bubbles.places[points] for name, points in by_name.items()}
            used = np.unique(np.hstack(list(rows.values())))
            own = lattice.of_rows(used)
            whole = susceptibility(solver, approximation, own, channel, self.fields[channel], bound)
            found |= {name: whole.at(np.searchsorted(used, each)) for name, each in rows.items()}
        return found
