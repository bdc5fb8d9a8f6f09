"""What real and simulated messages share: their tags, their size, and the wait for them."""

import pickle
import time
from collections.abc import Callable
from typing import Any

from heom_mpi import deadline

# The tags of the queue's messages.
REQUEST = 1  # a group asks rank 0 for a task
ASSIGNMENT = 2  # rank 0 answers
LONGEST_SLEEP = 0.0002  # seconds between two looks for a message
LONGEST_SIMULATED_SLEEP = 0.004  # simulated ranks share cores, and must leave them alone


def sleep_until(is_done: Callable[[], bool], longest: float, timeout: float | None = None) -> bool:
    """Returns whether a condition is met before the timeout. A short wait has short sleeps."""
    started = time.monotonic()
    while not is_done():
        deadline.attend()
        waited = time.monotonic() - started
        if timeout is not None and waited > timeout:
            return False
        time.sleep(min(waited / 20, longest))
    return True


def pickled_bytes(value: Any) -> int:
    """Returns the size of an object as a message, without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)
