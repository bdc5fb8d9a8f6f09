"""This solver as DCore calls it."""

import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from dcore.impurity_solvers.base import SolverBase
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.app.clients import weiss_job
from heom_mpi.errors import HeomError, InputError
from heom_mpi.io.config.schema import SCHEMA
from heom_mpi.io.storage.archive import load
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import MAX_ORBITALS

NAME = "heom-mpi"  # users write this in DCore's [impurity_solver]
LOG = Path("heom-mpi.log")  # the ranks' stderr
# Defaults. The usual accuracy takes hours for several orbitals, and for one on a coarse k-grid.
ONE_ORBITAL = {"max_minutes": 3.0}
SEVERAL_ORBITALS = {"accuracy": 1e-2}


def solver_keys(parameters: dict[str, Any]) -> dict[str, Any]:
    """Returns those of DCore's solver parameters that are keys of our table [solver]."""
    return {key: value for key, value in parameters.items() if key in SCHEMA["solver"]}


def spin_blocks(matrices: Array, count: int) -> list[Array]:
    """Returns the ``count`` equal diagonal blocks of matrices indexed (z, flavour, flavour)."""
    size = matrices.shape[-1] // count
    return [matrices[:, n * size : (n + 1) * size, n * size : (n + 1) * size] for n in range(count)]


class DCoreSolver(SolverBase):
    """DCore's interface to the solver of one shell.

    DCore calls ``solve`` in a folder of its own, where the result's file stays. ``start``
    names this shell's result of the iteration before, if there is one.
    """

    start: str | None = None

    def name(self) -> str:
        """Returns the solver's name in DCore's input."""
        return NAME

    def solve(self, rot: Any, mpirun_command: str, params: dict[str, Any]) -> None:
        """Solves the impurity of DCore's Weiss field, and sets Sigma, G and <n_i n_j>.

        G is 1 / (1 / G_0 - Sigma), at the Matsubara frequencies. ``rot`` is a basis against QMC's
        sign problem, and is not needed.
        """
        if self.n_orb > MAX_ORBITALS:
            raise InputError(f"a shell has {self.n_orb} orbitals, and the limit is {MAX_ORBITALS}")
        blocks = [self._G0_iw[name].data[self.n_iw :] for name in self.block_names]
        job = weiss_job.WeissJob(
            beta=float(self.beta),
            weiss=np.array([block_diag(*row) for row in zip(*blocks, strict=True)]),
            interaction=self.u_mat,
            solver=(SEVERAL_ORBITALS if self.n_orb > 1 else ONE_ORBITAL) | solver_keys(params),
            start=self.start,
        )
        job.write()
        _launch(mpirun_command)
        result = load(weiss_job.RESULT)
        green_error = result.error["G"].max()
        sigma_error = result.error["Sigma"].max()
        print(f"    {NAME}: G is within {green_error:.1e}, and Sigma within {sigma_error:.1e}")
        for problem in result.problems:
            print(f"    NOT CONVERGED: {problem}")
        sigma = job.self_energy(result)
        green = np.linalg.inv(np.linalg.inv(job.weiss) - sigma)
        for function, values in ((self._Sigma_iw, sigma), (self._Gimp_iw, green)):
            both_signs = np.concatenate([adjoint(values[::-1]), values])  # F(-i w) = F(i w)†
            parts = spin_blocks(both_signs, len(blocks))
            for name, block in zip(self.block_names, parts, strict=True):
                function[name].data[...] = block
        occupied = fock.occupations(self.n_flavors)
        probabilities = result.details["hierarchy"]["density_matrix"].diagonal().real
        self.quant_to_save["nn_equal_time"] = (occupied.T * probabilities) @ occupied


def _launch(mpirun_command: str) -> None:
    """Runs the job in the current folder under DCore's MPI command, and prints its output.

    It raises an ``InputError`` with the job's refusal, or a ``HeomError`` if there is no result.
    """
    words = [*shlex.split(mpirun_command), sys.executable, "-m", weiss_job.__name__]
    with LOG.open("w") as log:
        job = subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, text=True
        )
    with job:
        try:
            for line in job.stdout or ():
                print(f"    {NAME}: {line}", end="")
        except BaseException:
            job.terminate()  # a launcher then ends its ranks
            raise
    code = job.returncode
    if weiss_job.REFUSAL.exists():
        raise InputError(f"{Path.cwd()}: {weiss_job.REFUSAL.read_text('utf-8')}")
    if code or not weiss_job.RESULT.exists():
        raise HeomError(f"{shlex.join(words)} ended with code {code}; see {LOG.resolve()}")
