"""The time that a run would take with a core for each rank, from a run on fewer cores.

Each rank keeps a clock that counts its CPU time. A collective sets the clocks of its ranks to the
latest of them, plus a cost for the message. So rank 0's clock ends as the critical path.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from heom_mpi.parallel.ranks import pickled_bytes

LATENCY, BANDWIDTH = 2e-6, 5e9  # seconds for each doubling of the ranks, and bytes per second
MESSAGE = 0.5e-6  # seconds for each, where a rank gets several
# PETSc's own collectives cannot be seen, and spin while they wait. So its work between two products
# counts as this share of a product, and this many reductions.
KSP_SHARE, KSP_REDUCTIONS = 0.25, 2


class Clock:
    def __init__(self) -> None:
        self._counted, self._since, self._running = 0.0, time.thread_time(), True

    @property
    def seconds(self) -> float:
        return self._counted + self._running * (time.thread_time() - self._since)

    @contextmanager
    def running(self, running: bool) -> Iterator[None]:
        outer = self.switch(running)
        try:
            yield
        finally:
            self.switch(outer)

    def switch(self, running: bool) -> bool:
        now, outer = time.thread_time(), self._running
        self._counted += outer * (now - self._since)
        self._since, self._running = now, running
        return outer

    def add(self, seconds: float) -> None:
        self._counted += seconds


class ClockedComm(pkl5.Intracomm):
    """The collectives that heom-mpi calls. Their own CPU time is not counted."""

    clock = Clock()  # one for the process
    _paused = 0.0  # CPU seconds inside this communicator's collectives

    @property
    def plain(self) -> MPI.Intracomm:
        """For petsc4py, which takes no subclass."""
        return MPI.Intracomm(self)

    @contextmanager
    def shell_product(self) -> Iterator[None]:
        """A product that PETSc asks for, while the clock is stopped."""
        started = time.thread_time(), self._paused
        with self.clock.running(True):
            yield
        worked = time.thread_time() - started[0] - (self._paused - started[1])
        self.clock.add(KSP_SHARE * worked + KSP_REDUCTIONS * LATENCY * np.log2(self.size))

    def messages(self, transfer: Callable[[], Any], count: int, size: int) -> Any:
        """Returns the value of a transfer of some bytes in so many messages, once all ranks meet."""
        running, used = self.clock.switch(False), time.thread_time()
        own, latest = (
            np.array([self.clock.seconds, MESSAGE * count + size / BANDWIDTH]),
            np.empty(2),
        )
        super().Allreduce(own, latest, MPI.MAX)
        self.clock.add(float(latest.sum() - own[0] + LATENCY * np.log2(self.size)))
        try:
            return transfer()
        finally:
            self._paused += time.thread_time() - used
            self.clock.switch(running)

    def synchronise(self) -> None:
        """Sets the clocks as a barrier does."""
        self.messages(lambda: None, 0, 0)

    def send(self, obj: Any, dest: int, tag: int = 0) -> None:
        with self.clock.running(False):
            super().send(obj, dest, tag)
        self.clock.add(LATENCY + pickled_bytes(obj) / BANDWIDTH)

    def recv(self, *arguments: Any, **keys: Any) -> Any:
        with self.clock.running(False):
            value = super().recv(*arguments, **keys)
        self.clock.add(LATENCY + pickled_bytes(value) / BANDWIDTH)
        return value

    def gather(self, sendobj: Any, root: int = 0) -> Any:
        """Returns the ranks' objects on the root, which takes them in one after another."""
        values = self.messages(partial(super().gather, sendobj, root), 0, 0)
        self.clock.add(pickled_bytes(values) / BANDWIDTH)
        return values

    def Split(self, color: int = 0, key: int = 0) -> "ClockedComm":
        return ClockedComm(self.messages(partial(super().Split, color, key), 0, 0))


def _bytes(buffer: Any) -> int:
    """Of an array, or of an array with counts."""
    if isinstance(buffer, list):
        array, counts = buffer
        return array.itemsize * int(np.sum(counts))
    return getattr(buffer, "nbytes", 0)


def _clocked(name: str) -> Callable[..., Any]:
    def collective(comm: ClockedComm, *arguments: Any) -> Any:
        transfer = partial(getattr(MPI.Intracomm, name), comm, *arguments)
        count = comm.size * (name == "Alltoallv")
        return comm.messages(transfer, count, max(map(_bytes, arguments)))

    return collective


def _pickling(name: str) -> Callable[..., Any]:
    """These send Python objects. Packing them is work, and counts."""

    def collective(comm: ClockedComm, value: Any) -> Any:
        transfer = partial(getattr(pkl5.Intracomm, name), comm, value)
        return comm.messages(transfer, 0, pickled_bytes(value))

    return collective


for _name in ("Allreduce", "Allgatherv", "Alltoallv", "Bcast"):
    setattr(ClockedComm, _name, _clocked(_name))
for _name in ("bcast", "scatter"):
    setattr(ClockedComm, _name, _pickling(_name))
