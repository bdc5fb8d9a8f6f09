"""The ranks that share the rows of one matrix, and what they exchange."""

import math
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
    """Fetches some ascending rows of a vector from the ranks that own them."""

    def __init__(self, group: Group, first: int, wanted: IntArray) -> None:
        self._group, self._count, asked = group, len(wanted), wanted
        if group.size > 1:
            self._received = np.diff(np.searchsorted(wanted, group.each(first)), append=len(wanted))
            self._sent = np.empty_like(self._received)
            group.comm.Alltoall(self._received, self._sent)
            asked = np.empty(self._sent.sum(), dtype=wanted.dtype)
            group.guard()
            group.comm.Alltoallv([wanted, self._received], [asked, self._sent])
        self._asked = (asked - first).astype(np.intp)

    def fill(self, vector: Array) -> None:
        """The vector has this rank's rows, and then room for the wanted ones."""
        self._exchange(vector, vector[len(vector) - self._count :])

    def fetched(self, vector: Array) -> Array:
        self._exchange(vector, room := np.empty(self._count, dtype=vector.dtype))
        return room

    def _exchange(self, vector: Array, room: Array) -> None:
        sent, width = vector.take(self._asked, axis=0, mode="clip"), math.prod(vector.shape[1:])
        if self._group.size == 1:
            room[:] = sent
            return
        self._group.guard()
        self._group.comm.Alltoallv([sent, width * self._sent], [room, width * self._received])
