"""Collective operations on a communicator, or on a single process without MPI."""

import pickle
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.matrix.group import broadcast_in_pieces

PICKLED_BYTES = 2**20  # of an array; a larger one is worth messages of its own


@dataclass
class Traffic:
    bytes: int = 0  # that were broadcast


class Ranks:
    def __init__(self, comm: Any = None, traffic: Traffic | None = None) -> None:
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = 0 if self.comm is None else comm.rank
        self.size: int = 1 if self.comm is None else comm.size
        self.is_simulated = hasattr(comm, "clock")
        self.traffic = traffic or Traffic()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def wait_for_all(self, timeout: float | None = None) -> bool:
        """A barrier that sleeps, to leave the core to busy ranks. False if timeout runs out."""
        if self.comm is None:
            return True
        request, started = self.comm.Ibarrier(), time.monotonic()
        while not request.Test():
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                return False
            time.sleep(min(waited / 100, 0.001))
        return True

    def share(self, value: Any) -> Any:
        """Rank 0's Python object. Large arrays in it travel beside the pickle, as buffers."""
        if self.comm is None:
            return value
        large: list[Array] = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes > PICKLED_BYTES:
                large.append(np.frombuffer(buffer.raw(), dtype=np.uint8))
            return buffer.raw().nbytes <= PICKLED_BYTES

        packed = pickle.dumps(value, 5, buffer_callback=stays_inside) if self.is_root else b""
        packed, count = self.comm.bcast((packed, len(large)))
        self.traffic.bytes += len(packed)
        buffers = self.broadcast(large) if count else []
        return value if self.is_root else pickle.loads(packed, buffers=buffers)

    def scatter(self, shares: Sequence[Any] | None) -> Any:
        return self.comm.scatter(shares) if self.comm is not None else shares and shares[0]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's object, on rank 0. Only its own may be large, since that stays put."""
        if self.comm is None:
            return [value]
        others = self.comm.gather(None if self.is_root else value)
        return others and [value, *others[1:]]

    def broadcast(self, arrays: Sequence[Array]) -> list[Array]:
        """Rank 0's arrays, sent as raw buffers in pieces that fit MPI's counts."""
        if self.comm is None:
            return list(arrays)
        layout = self.share([(array.shape, array.dtype.str) for array in arrays])
        if self.is_root:
            buffers = [np.ascontiguousarray(array) for array in arrays]
        else:
            buffers = []
            with suppress(MemoryError):
                buffers = [np.empty(shape, dtype) for shape, dtype in layout]
        if not all(self.share(self.gather(len(buffers) == len(layout)))):
            raise MemoryError
        for buffer in buffers:
            broadcast_in_pieces(self.comm, buffer, 0)
            self.traffic.bytes += buffer.nbytes
        return buffers

    def split(self, group_size: int) -> Any:
        """The communicator of this rank's group of consecutive ranks; None for groups of one."""
        if self.comm is None or group_size == 1:
            return None
        return self.comm.Split(self.rank // group_size, self.rank)
