"""Solve one impurity from its Weiss field, as a program of its own that runs on all ranks.

A client's own process may be unable to start MPI. So it writes a ``WeissJob`` into the current
folder, runs this module with ``python -m`` under a launcher, and reads the result from there.
"""

import json
import logging
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.app.api import Bath, load, save, solve_impurity
from heom_mpi.errors import HeomError
from heom_mpi.parallel.world import world
from heom_mpi.physics.bath.matsubara_data import denoised_levels, split_weiss_field
from heom_mpi.physics.model import fock
from heom_mpi.results.matsubara_tail import with_tail
from heom_mpi.results.result import Result, among_flavours

JOB = Path("heom-mpi.npz")  # the input
RESULT = Path("heom-mpi.h5")
REFUSAL = Path("heom-mpi.error")  # an error's message, written in place of the result


@dataclass(frozen=True, eq=False, kw_only=True)
class WeissJob:
    """An impurity problem as a DMFT loop for QMC states it, at the inverse temperature ``beta``.

    ``weiss`` is G_0 at the first Matsubara frequencies, among all flavours with spin up first.
    ``solver`` has keys of the table [solver], and the ``interaction`` is

        H_U = sum interaction[i, j, k, l] a_i† a_j† a_l a_k / 2.

    ``start`` names the result of the loop's last iteration, from whose hierarchy the solve goes on.
    """

    beta: float
    weiss: Array
    interaction: Array
    solver: dict[str, Any]
    start: str | None = None

    @property
    def omega(self) -> Array:
        """Returns the Matsubara frequencies of ``weiss``, w_n = (2n + 1) pi / beta."""
        return (2 * np.arange(len(self.weiss)) + 1) * np.pi / self.beta

    def write(self) -> None:
        """Writes the job to the file ``JOB``."""
        others = json.dumps({"beta": self.beta, "solver": self.solver, "start": self.start})
        np.savez(JOB, weiss=self.weiss, interaction=self.interaction, others=others)

    @classmethod
    def read(cls) -> "WeissJob":
        """Returns the job in the file ``JOB``."""
        with np.load(JOB) as file:
            others = json.loads(str(file["others"]))
            return cls(weiss=file["weiss"], interaction=file["interaction"], **others)

    def solve(self, comm: Any) -> Result:
        """Returns the solution for H = H_U + sum h_fg a_f† a_g in the bath Delta.

        The levels h and Delta follow from G_0 = 1 / (i w - h - Delta). All ranks must call it.
        """
        levels, delta = split_weiss_field(self.omega, self.weiss)
        a = fock.annihilators(len(levels))
        pairs = np.einsum("lab,kbc->klac", a, a)  # pairs[k, l] = a_l a_k
        two_body = np.einsum(
            "ijkl,ijba,klbc->ac", self.interaction / 2, pairs, pairs, optimize=True
        )
        one_body = np.einsum("fg,fba,gbc->ac", denoised_levels(levels), a, a, optimize=True)
        bath = Bath.matsubara(self.omega, delta)
        start = load(self.start) if self.start else None
        return solve_impurity(
            two_body + one_body, bath, 1 / self.beta, start=start, comm=comm, **self.solver
        )

    def self_energy(self, result: Result) -> Array:
        """Returns Sigma at all of the job's frequencies; beyond the result's, by its tail."""
        known = among_flavours(result, "Sigma", matsubara=True)
        return with_tail(known, len(self.weiss), has_constant=True)


def _main() -> None:
    """Solves the job in the current folder. Rank 0 writes either ``RESULT`` or ``REFUSAL``."""
    is_rank_zero = True
    try:
        comm = world()
        is_rank_zero = comm is None or comm.rank == 0
        warnings.filterwarnings("ignore", "not converged")  # the result says so
        logging.basicConfig(stream=sys.stdout, format="%(message)s")  # for forecasts
        result = WeissJob.read().solve(comm)
        if is_rank_zero:
            save(result, RESULT, overwrite=True)
    except HeomError as error:
        if is_rank_zero:
            REFUSAL.write_text(str(error), "utf-8")


if __name__ == "__main__":
    _main()
