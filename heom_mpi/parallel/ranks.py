"""Messages between the ranks of a communicator, or within a single process without MPI."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

from heom_mpi.errors import OutOfMemory
from heom_mpi.parallel.group import Group
from heom_mpi.parallel.messages import (
    ASSIGNMENT,
    LONGEST_SIMULATED_SLEEP,
    LONGEST_SLEEP,
    REQUEST,
    pickled_bytes,
    sleep_until,
)
from heom_mpi.parallel.shortage import has_room

LARGE_BYTES = 2**20  # of a message; for a larger one, the ranks first make sure that they have room


class Ranks:
    """All ranks of a run, which exchange Python objects and form groups.

    ``comm`` is their MPI communicator, or None without MPI. ``guarded`` and ``must_stop`` are as in
    ``Group``.
    """

    def __init__(
        self, comm: Any = None, guarded: bool = False, must_stop: Callable[[], bool] = lambda: False
    ) -> None:
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = 0 if self.comm is None else comm.rank
        self.size: int = 1 if self.comm is None else comm.size
        self.is_simulated = hasattr(comm, "clock")
        self.bytes_broadcast = 0
        self._guarded = guarded
        self._must_stop = must_stop
        self._groups: dict[int, Group] = {}

    @property
    def is_root(self) -> bool:
        """Returns whether this is rank 0."""
        return self.rank == 0

    def group(self, size: int | None) -> Group:
        """Returns this rank's group of so many consecutive ranks, or of all.

        All ranks must ask together when they first need a size above one.
        """
        size = size or self.size
        if size not in self._groups:
            comm = self.comm.Split(self.rank // size, self.rank) if self.comm and size > 1 else None
            self._groups[size] = Group(comm, self._guarded, self._must_stop)
        return self._groups[size]

    def free(self) -> None:
        """Frees the communicators of all groups."""
        while self._groups:
            self._groups.popitem()[1].free()

    def conclude(self, group_size: int | None, failed: bool) -> None:
        """Ends the tasks of the groups of one size, or a task of all ranks, which may use any."""
        Group.conclude([self.group(group_size)] if group_size else self._groups.values(), failed)

    def wait_for_all(self, timeout: float | None = None) -> bool:
        """Returns whether all ranks have come before the timeout. It sleeps, unlike a barrier."""
        if self.comm is None:
            return True
        if not self._wait_until(self.comm.Ibarrier().Test, timeout):
            return False
        if self.is_simulated:
            self.comm.synchronise()
        return True

    def _wait_until(self, is_done: Callable[[], bool], timeout: float | None = None) -> bool:
        """Returns whether a condition is met before the timeout. A simulated clock stands still."""
        longest = LONGEST_SIMULATED_SLEEP if self.is_simulated else LONGEST_SLEEP
        with self._idle():
            return sleep_until(is_done, longest, timeout)

    def _idle(self) -> AbstractContextManager[None]:
        return self.comm.clock.running(False) if self.comm and self.is_simulated else nullcontext()

    def share(self, value: Any) -> Any:
        """Returns rank 0's Python object. If one rank has no room for it, all ranks raise."""
        if self.comm is None:
            return value
        size = self._objects.bcast(pickled_bytes(value) if self.is_root else None)
        if size > LARGE_BYTES:
            rooms = self._objects.bcast(self.gather(has_room(size)))
            if not all(rooms):
                raise OutOfMemory(
                    f"rank {rooms.index(False)} is out of memory for a message of "
                    f"{size / 1e9:.2g} GB; give it more, or set solver.memory_gb to what a rank has"
                )
        self.bytes_broadcast += size
        received = self._objects.bcast(value if self.is_root else None)
        return value if self.is_root else received

    def scatter(self, shares: Sequence[Any] | None) -> Any:
        """Returns this rank's one of the objects that rank 0 gives, whose own is not copied."""
        if shares is None:
            return self._objects.scatter(None)
        if self.comm is not None:
            self._objects.scatter([None, *shares[1:]])
        return shares[0]

    def gather(self, value: Any) -> list[Any]:
        """Returns every rank's object on rank 0, whose own is not copied, and [] on the others."""
        if self.comm is None:
            return [value]
        others = self._objects.gather(None if self.is_root else value)
        return [value, *others[1:]] if self.is_root else []

    def next_request(self) -> int | None:
        """Returns a rank that has asked rank 0 for a task, if there is one."""
        # Open MPI's first look only fetches what has arrived, and the second one sees it.
        if self.comm is None or not any(self._private.iprobe(tag=REQUEST) for _ in range(2)):
            return None
        return int(self._private.recv(tag=REQUEST))

    def send(self, value: Any, rank: int) -> None:
        """Sends rank 0's object to a rank that waits in ``receive``."""
        self._private.send(value, rank, ASSIGNMENT)

    def receive(self, asks: bool) -> Any:
        """Returns the object that rank 0 sends next. If this rank ``asks``, it tells rank 0."""
        if asks:
            self._private.send(self.rank, 0, REQUEST)
        self._wait_until(lambda: self._private.iprobe(0, ASSIGNMENT))
        return self._private.recv(source=0, tag=ASSIGNMENT)

    @cached_property
    def _objects(self) -> Any:
        """Returns the communicator for the collectives of Python objects."""
        return self._for_objects(self.comm)

    @cached_property
    def _private(self) -> Any:
        """Returns a communicator on which the calling program expects no messages of its own."""
        return self._for_objects(self.group(None).comm)

    def _for_objects(self, comm: Any) -> Any:
        """Returns the communicator for Python objects. A plain one cannot send 2 GiB or more."""
        from mpi4py.util import pkl5

        return comm if self.is_simulated else pkl5.Intracomm(comm)
