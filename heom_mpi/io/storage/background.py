"""Write a file in a second thread, so that no rank waits for the disk."""

import gc
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait


class BackgroundWriter:
    """Carries out one write at a time. Each is of the whole file, so only the latest one waits."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._writes: list[Future[None]] = []

    def submit(self, write: Callable[[], None]) -> None:
        """Queues a write in place of one that has not begun. It must not call MPI or PETSc."""
        begun = [earlier for earlier in self._writes if not earlier.cancel()]
        self._writes = [*begun, self._thread.submit(_without_garbage_collection, write)]

    def check(self) -> None:
        """Raises the error of a write that has failed since the last check."""
        while self._writes and self._writes[0].done():
            self._writes.pop(0).result()

    def wait(self) -> None:
        """Waits until all writes have ended, well or not."""
        wait(self._writes[-1:])

    def close(self) -> None:
        """Waits until all writes have ended, and ends the thread."""
        self._thread.shutdown()


def _without_garbage_collection(write: Callable[[], None]) -> None:
    """Calls ``write``. A collection in this thread could free objects of PETSc, which calls MPI."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        write()
    finally:
        if was_enabled:
            gc.enable()
