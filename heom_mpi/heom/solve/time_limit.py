"""The time that ``solver.max_minutes`` leaves for the solves, and for the analysis after them."""

import math
import time
from contextlib import AbstractContextManager

from heom_mpi import deadline

# The solves leave this share of the time. Half of that reserve is for the analysis. The rest covers
# a coarse result if the analysis is cut, and the file.
RESERVE = 0.15
LONGEST_RESERVE = 600.0  # seconds


class TimeLimit:
    """The time that is left of so many minutes, counted from the start of a command or a call.

    ``reason`` is the sentence that tells a user why something was left out.
    """

    def __init__(self, minutes: float | None) -> None:
        seconds = 60 * (minutes or math.inf)
        self._reserve = min(RESERVE * seconds, LONGEST_RESERVE)
        self._end = time.monotonic() + seconds - self._reserve - deadline.start_up_seconds()
        self.reason = f"solver.max_minutes = {minutes or math.inf:g} leaves no time for more"

    @property
    def left(self) -> float:
        """Returns the seconds that are left for solves."""
        return self._end - time.monotonic()

    def enforced(self) -> AbstractContextManager[None]:
        """Returns a context in which fits, solves and sums over k raise ``OutOfTime`` when late."""
        return deadline.within(self.left)

    def enforced_on_analysis(self) -> AbstractContextManager[None]:
        """Returns a context like ``enforced`` with a later deadline, for a finished solution."""
        return deadline.within(self.left + self._reserve / 2)
