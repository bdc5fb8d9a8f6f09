"""The ranks that share the rows of one matrix, and what they exchange."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import PartnerFailed


class Group:
    """``comm`` is the ranks' MPI communicator, or None for one rank.

    A ``guarded`` group asks before each collective whether a rank has failed. That costs a little
    time, and frees the others where the job may not be aborted.
    """

    def __init__(self, comm: Any = None, guarded: bool = False) -> None:
        self.comm, self._guarded, self._warned = comm, guarded and comm is not None, False
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def guard(self) -> None:
        if self._guarded and (self._warned or self._any_failed(False)):
            self._warned = True
            raise PartnerFailed("another rank failed")

    def conclude(self, failed: bool) -> None:
        """Ends a piece of work. On a rank that failed, this meets the others' next ``guard``."""
        if self._guarded and not self._warned:
            self._any_failed(failed)
        self._warned = False

    def _any_failed(self, failed: bool) -> bool:
        self.comm.Allreduce(np.array([float(failed)]), total := np.empty(1))
        return bool(total[0])

    def inside_petsc(self) -> AbstractContextManager[None]:
        """Stops the clock of a simulated run, as ``parallel/simulation.py`` explains."""
        self.guard()
        return self.comm.clock.running(False) if hasattr(self.comm, "clock") else nullcontext()

    def shell_product(self) -> AbstractContextManager[None]:
        return self.comm.shell_product() if hasattr(self.comm, "clock") else nullcontext()

    def sum(self, local: Any) -> Any:
        if self.size == 1:
            return local
        total = np.empty_like(local := np.asarray(local, order="C"))
        self.guard()
        self.comm.Allreduce(local, total)
        return total[()]

    def any(self, flag: bool) -> bool:
        return bool(self.sum(float(flag)))

    def norm(self, local: Array) -> float:
        return float(np.sqrt(self.sum(np.vdot(local, local).real)))

    def each(self, number: int) -> IntArray:
        """Every rank's number."""
        return self.sum(number * (np.arange(self.size) == self.rank))

    def whole(self, local: Array) -> Array:
        """Join the ranks' parts of a vector."""
        if self.size == 1:
            return local
        counts = self.each(len(local))
        joined = np.empty(counts.sum(), dtype=local.dtype)
        self.guard()
        self.comm.Allgatherv(np.ascontiguousarray(local), [joined, counts])
        return joined


class Halo:
    """Fetches the ``ghosts``: those rows of a vector that this rank reads, and others own."""

    def __init__(self, group: Group, first: int, ghosts: IntArray) -> None:
        self._group, self._comm = group, group.comm
        self._received = np.diff(np.searchsorted(ghosts, group.each(first)), append=len(ghosts))
        self._sent = np.empty_like(self._received)
        self._comm.Alltoall(self._received, self._sent)
        asked = np.empty(self._sent.sum(), dtype=ghosts.dtype)
        group.guard()
        self._comm.Alltoallv([ghosts, self._received], [asked, self._sent])
        self._asked, self._count = (asked - first).astype(np.intp), len(ghosts)

    def fill(self, vector: Array) -> None:
        """The vector has this rank's rows, and then room for the ghosts."""
        width, room = int(np.prod(vector.shape[1:])), vector[len(vector) - self._count :]
        sent = vector.take(self._asked, axis=0)
        self._group.guard()
        self._comm.Alltoallv([sent, width * self._sent], [room, width * self._received])
