"""A group: ranks that share one piece of work, such as the rows of a matrix."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary, finalize

import numpy as np

from heom_mpi import deadline
from heom_mpi._ranges import starts_of
from heom_mpi._types import Array, IntArray
from heom_mpi.errors import OutOfTime, PartnerFailed, Stopped

PIECE_BYTES = 2**30  # of one message; MPI's counts are 32-bit
ITERATIONS_PER_LOOK = 10  # of a Krylov solver, between two calls of ``stop_if_asked``


class Group:
    """Some ranks, with the collective operations that all of them must call together.

    ``comm`` is their MPI communicator, or None for one rank. A ``guarded`` group asks before each
    collective whether a rank has failed. That costs a little time, and frees the others where the
    job may not be aborted. ``must_stop`` tells a rank whether the user has asked it to stop.
    """

    def __init__(
        self, comm: Any = None, guarded: bool = False, must_stop: Callable[[], bool] = lambda: False
    ) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._must_stop = must_stop
        self._guarded = guarded and comm is not None
        self._warned = False  # that a rank has failed, in the present piece of work
        self._failures = np.zeros((2, 1))  # this rank's, and their sum
        self._standing = WeakKeyDictionary[Callable[[], None], finalize]()

    def share_of(self, count: int) -> slice:
        """Returns this rank's part of ``count`` items, which the ranks divide evenly in order."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def guard(self) -> None:
        """Raises ``PartnerFailed`` if this group is guarded, and one of its ranks has failed."""
        if self._guarded and not self._warned:
            self._count_failures(False).Wait()
            self._warned = bool(self._failures[1, 0])
        if self._warned:
            raise PartnerFailed("another rank failed")

    def stop_if_asked(self) -> None:
        """Raises on all ranks if any has been asked to stop, or is past its deadline."""
        asked, late = self.sum(np.array([self._must_stop(), deadline.seconds_left() < 0], float))
        if asked:
            raise Stopped("stopped by a signal")
        if late:
            raise OutOfTime("out of time")

    def watch(self, iteration: int) -> None:
        """Lets rank 0 hand out tasks, and now and then stops if asked. Every iteration calls it."""
        deadline.attend()
        if iteration % ITERATIONS_PER_LOOK == ITERATIONS_PER_LOOK - 1:
            self.stop_if_asked()

    @staticmethod
    def conclude(groups: Iterable["Group"], failed: bool) -> None:
        """Ends a piece of work. On a rank that failed, this meets the others' next ``guard``.

        They may be waiting in any of its groups, so it tells all of those at once.
        """
        requests = []
        for group in groups:
            if group._guarded and not group._warned:
                requests.append(group._count_failures(failed))
            group._warned = False
        if requests:
            requests[0].Waitall(requests)

    def _count_failures(self, failed: bool) -> Any:
        """Returns the MPI request that sums the ranks' failures."""
        self._failures[0] = failed
        return self.comm.Iallreduce(*self._failures)

    def free(self) -> None:
        """Frees the communicator, and the requests of all standing exchanges."""
        for free_requests in list(self._standing.values()):
            free_requests()
        if self.comm is not None:
            self.comm.Free()

    def inside_petsc(self) -> AbstractContextManager[None]:
        """Returns the context for a collective call of PETSc, after a ``guard``.

        It stops the clock of a simulated run, as ``simulation.py`` explains.
        """
        self.guard()
        return self.comm.clock.running(False) if hasattr(self.comm, "clock") else nullcontext()

    def shell_product(self) -> AbstractContextManager[None]:
        """Returns the context for a PETSc shell matrix's product, in which that clock runs."""
        return self.comm.shell_product() if hasattr(self.comm, "clock") else nullcontext()

    def sum(self, local: Any) -> Any:
        """Returns the sum of all ranks' numbers or arrays, on each of them."""
        if self.size == 1:
            return local
        local = np.asarray(local, order="C")
        total = np.empty_like(local)
        self.guard()
        self.comm.Allreduce(local, total)
        return total[()]

    def norm(self, local: Array) -> float:
        """Returns the length of the vector of which each rank gives its part."""
        return float(np.sqrt(self.sum(np.vdot(local, local).real)))

    def any(self, flag: bool | np.bool_) -> bool:
        """Returns whether the flag is set on any rank."""
        return bool(self.sum(float(flag)))

    def each(self, numbers: int | Array) -> Array:
        """Returns every rank's numbers, along a new first axis."""
        table = np.zeros((self.size, *np.shape(numbers)), dtype=np.asarray(numbers).dtype)
        table[self.rank] = numbers
        return self.sum(table)

    def whole(self, local: Array) -> Array:
        """Returns all ranks' parts, joined along the first axis."""
        if self.size == 1:
            return local
        counts = self.each(len(local))
        starts = starts_of(counts)
        joined = np.empty((counts.sum(), *local.shape[1:]), local.dtype)
        joined[starts[self.rank] :][: len(local)] = local
        self.guard()
        if joined.nbytes <= PIECE_BYTES:
            self.comm.Allgatherv(_raw(local), [_raw(joined), counts * _row_bytes(local)])
            return joined
        for rank, part in enumerate(np.split(joined, starts[1:])):
            for first in range(0, part.nbytes, PIECE_BYTES):
                self.comm.Bcast(_raw(part)[first : first + PIECE_BYTES], rank)
        return joined

    def exchange(self, sent: Array, counts: IntArray) -> tuple[Array, IntArray]:
        """Returns the rows that all ranks send to this one, in their order, and each rank's count.

        Rank 0 gets the first ``counts[0]`` rows of ``sent``, rank 1 the next ``counts[1]``, and so
        on.
        """
        if self.size == 1:
            return sent, counts
        table = self.each(counts)  # indexed (sender, receiver)
        width = _row_bytes(sent)
        arriving = table[:, self.rank].copy()
        received = np.empty((arriving.sum(), *sent.shape[1:]), sent.dtype)
        self.guard()
        if max(table.sum(axis=0).max(), table.sum(axis=1).max()) * width <= PIECE_BYTES:
            self.comm.Alltoallv([_raw(sent), counts * width], [_raw(received), arriving * width])
            return received, arriving
        to_ranks = np.split(sent, starts_of(counts)[1:])
        from_ranks = np.split(received, starts_of(arriving)[1:])
        most = max(1, PIECE_BYTES // (width * self.size))  # rows between two ranks at a time
        for first in range(0, table.max(), most):
            given = [part[first : first + most] for part in to_ranks]
            taken = [part[first : first + most] for part in from_ranks]
            given_bytes = np.array([part.nbytes for part in given])
            taken_bytes = np.array([part.nbytes for part in taken])
            room = np.empty(taken_bytes.sum(), dtype=np.uint8)
            self.guard()
            self.comm.Alltoallv([_raw(np.concatenate(given)), given_bytes], [room, taken_bytes])
            for part, piece in zip(taken, np.split(room, starts_of(taken_bytes)[1:]), strict=True):
                _raw(part)[:] = piece
        return received, arriving

    def standing_exchange(
        self, sent: dict[int, Array], received: dict[int, Array]
    ) -> Callable[[], None]:
        """Returns a function that sends and fills these buffers, by rank, whenever it is called.

        All ranks must call it, with or without any buffers. It uses MPI's persistent requests,
        since Open MPI's Alltoallv would visit every rank in turn.
        """
        requests = [self.comm.Recv_init(part, rank) for rank, part in received.items()]
        requests += [self.comm.Send_init(part, rank) for rank, part in sent.items()]
        clocked = self.comm.messages if hasattr(self.comm, "clock") else None
        size = sum(part.nbytes for part in received.values())

        def transfer() -> None:
            if requests:
                requests[0].Startall(requests)
                requests[0].Waitall(requests)

        def exchange() -> None:
            self.guard()
            if clocked:
                clocked(transfer, len(received), size)
            else:
                transfer()

        self._standing[exchange] = finalize(exchange, _free, requests)
        return exchange

    def routed(self, owners: Array, *arrays: Array) -> list[Array]:
        """Returns this rank's rows of each array, after row i has gone to rank ``owners[i]``.

        Rows arrive by their senders' ranks, and else in their order.
        """
        if self.size == 1:
            return list(arrays)
        owners = owners.astype(np.uint16)
        order = np.argsort(owners, kind="stable")
        counts = np.bincount(owners, minlength=self.size)
        return [self.exchange(array.take(order, axis=0), counts)[0] for array in arrays]


ALONE = Group()  # the group of this rank alone


def _free(requests: list[Any]) -> None:
    for request in requests:
        request.Free()


def _row_bytes(array: Array) -> int:
    return array.itemsize * math.prod(array.shape[1:])


def _raw(array: Array) -> Array:
    """Returns an array's bytes, as a view if it is contiguous."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
