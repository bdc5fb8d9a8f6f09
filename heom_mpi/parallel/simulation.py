"""The time that a run would take with a core for each rank, from a run on fewer cores.

Each rank keeps a clock that counts its CPU time. A collective sets the clocks of its ranks to the
latest of them, plus a cost for the message. So rank 0's clock ends as the critical path.

The queue hands out tasks in the order in which ranks really come free here, and no task starts
before rank 0's clock has sent it. A core for each rank could keep that schedule, or a better one.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from heom_mpi.parallel.messages import (
    ASSIGNMENT,
    LONGEST_SIMULATED_SLEEP,
    LONGEST_SLEEP,
    pickled_bytes,
    sleep_until,
)

LATENCY = 2e-6  # seconds for each doubling of the ranks
BANDWIDTH = 5e9  # bytes per second
MESSAGE = 0.5e-6  # seconds for each, where a rank gets several
# PETSc's own collectives cannot be seen, and spin while they wait. So its work between two products
# counts as this share of a product, and this many reductions.
KSP_SHARE = 0.25
KSP_REDUCTIONS = 2


class Clock:
    """A rank's simulated time: its thread's CPU time while the clock runs, plus what is added."""

    def __init__(self) -> None:
        self._counted = 0.0
        self._since = time.thread_time()
        self._running = True

    @property
    def seconds(self) -> float:
        """Returns the simulated time."""
        if not self._running:
            return self._counted
        return self._counted + (time.thread_time() - self._since)

    @contextmanager
    def running(self, running: bool) -> Iterator[None]:
        """Lets the clock run, or stops it, for the duration of the context."""
        was_running = self.switch(running)
        try:
            yield
        finally:
            self.switch(was_running)

    def switch(self, running: bool) -> bool:
        """Starts or stops the clock, and returns whether it was running."""
        now = time.thread_time()
        was_running = self._running
        if was_running:
            self._counted += now - self._since
        self._since = now
        self._running = running
        return was_running

    def add(self, seconds: float) -> None:
        """Moves the clock forward, for a wait or a message."""
        self._counted += seconds


class ClockedComm(pkl5.Intracomm):
    """A communicator whose messages move the ``clock`` by their modelled cost, not by CPU time."""

    clock = Clock()  # one for the process
    _paused = 0.0  # CPU seconds inside this communicator's collectives

    @property
    def plain(self) -> MPI.Intracomm:
        """Returns the communicator as mpi4py's own class, since petsc4py takes no subclass."""
        return MPI.Intracomm(self)

    @contextmanager
    def shell_product(self) -> Iterator[None]:
        """Runs the clock for a product that PETSc asks for, and adds PETSc's own share."""
        started = time.thread_time()
        paused_before = self._paused
        with self.clock.running(True):
            yield
        worked = time.thread_time() - started - (self._paused - paused_before)
        self.clock.add(KSP_SHARE * worked + KSP_REDUCTIONS * LATENCY * np.log2(self.size))

    def messages(self, transfer: Callable[[], Any], count: int, size: int) -> Any:
        """Returns the value of a transfer of ``size`` bytes in ``count`` messages."""
        running = self.clock.switch(False)
        used = time.thread_time()
        own = np.array([self.clock.seconds, MESSAGE * count + size / BANDWIDTH])
        latest = np.empty(2)  # the latest clock, and the longest transfer
        # A blocking call would spin, and take the cores from the ranks that still work.
        sleep_until(self.Iallreduce(own, latest, MPI.MAX).Test, LONGEST_SIMULATED_SLEEP)
        self.clock.add(float(latest.sum() - own[0] + LATENCY * np.log2(self.size)))
        try:
            return transfer()
        finally:
            self._paused += time.thread_time() - used
            self.clock.switch(running)

    def synchronise(self) -> None:
        """Sets the clocks as a barrier does, in each of whose rounds a sleeping rank must wake."""
        self.messages(lambda: None, 0, 0)
        self.clock.add(LONGEST_SLEEP / 2 * np.log2(self.size))

    def send(self, obj: Any, dest: int, tag: int = 0) -> None:
        """Sends an object with the time of its arrival. The sender is busy until then."""
        self.clock.add(LATENCY + pickled_bytes(obj) / BANDWIDTH)
        with self.clock.running(False):
            super().send((obj, self.clock.seconds), dest, tag)

    def recv(
        self, buf: Any = None, source: int = MPI.ANY_SOURCE, tag: int = 0, status: Any = None
    ) -> Any:
        """Returns an object. A rank waits for its assignment, but rank 0 for no request."""
        with self.clock.running(False):
            value, arrival = super().recv(buf, source, tag, status)
        if tag == ASSIGNMENT:
            self.clock.add(max(0, arrival - self.clock.seconds) + LONGEST_SLEEP / 2)
        return value

    def scatter(self, sendobj: Any, root: int = 0) -> Any:
        """Returns this rank's object. The root sends them one after another."""
        size = sum(map(pickled_bytes, sendobj or ()))
        return self.messages(partial(super().scatter, sendobj, root), 0, size)

    def bcast(self, obj: Any, root: int = 0) -> Any:
        """Returns the root's object. Packing it is work, and counts."""
        return self.messages(partial(super().bcast, obj, root), 0, pickled_bytes(obj))

    def gather(self, sendobj: Any, root: int = 0) -> Any:
        """Returns the ranks' objects on the root, which takes them in one after another."""
        values = self.messages(partial(super().gather, sendobj, root), 0, 0)
        self.clock.add(pickled_bytes(values) / BANDWIDTH)
        return values

    def Split(self, color: int = 0, key: int = 0) -> "ClockedComm":
        """Returns the communicator of the ranks of one ``color``, with the same clock."""
        return ClockedComm(self.messages(partial(super().Split, color, key), 0, 0))


def _bytes(buffer: Any) -> int:
    """Returns the size of a buffer: an array, or an array with counts."""
    if isinstance(buffer, list):
        array, counts = buffer
        return array.itemsize * int(np.sum(counts))
    return getattr(buffer, "nbytes", 0)


def _clocked(name: str) -> Callable[..., Any]:
    """Returns the method of ``ClockedComm`` for the collective of this name, on arrays."""

    def collective(comm: ClockedComm, *arguments: Any) -> Any:
        transfer = partial(getattr(MPI.Intracomm, name), comm, *arguments)
        count = comm.size if name == "Alltoallv" else 0
        return comm.messages(transfer, count, max(map(_bytes, arguments)))

    return collective


for _name in ("Allreduce", "Allgatherv", "Alltoallv", "Bcast"):
    setattr(ClockedComm, _name, _clocked(_name))
