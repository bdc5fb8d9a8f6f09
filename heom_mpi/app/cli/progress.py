"""A run's progress: a line for each solve, and on a terminal a bar below the lines."""

import math
import os
import sys

from tqdm import tqdm

from heom_mpi.accuracy.approximation import Step
from heom_mpi.parallel.world import launched_as

HEADING = """\
Each line is one solve. The hierarchy deepens until the estimated error is below the accuracy.
     hierarchy:                                double  change of estimated
step depth   unknowns         mu  filling  occupancy   the bath     error seconds"""
POLARISED = 1e-9  # a smaller magnetization is rounding


def _on_terminal() -> bool:
    """Returns whether the output goes to a terminal, where a bar can be redrawn.

    mpirun gives its ranks a terminal even when it writes to a file. So under a launcher only
    HEOM_MPI_PROGRESS, which launch/run sets, can tell.
    """
    choice = os.environ.get("HEOM_MPI_PROGRESS")
    if choice:
        return choice == "bar"
    has_launcher = launched_as()[1] > 1 or "OMPI_COMM_WORLD_SIZE" in os.environ
    return sys.stdout.isatty() and not has_launcher


def _line(step: Step) -> str:
    """Returns a step's row under ``HEADING``, with a dash for what is not yet known."""
    residual, error = (
        f"{value:9.1e}" if math.isfinite(value) else f"{'-':>9}"
        for value in (step.residual, step.error)
    )
    return (
        f"{step.iteration:4d} {step.rung:5.1f} {step.unknowns:10,.0f} {step.mu:10.5g} "
        f"{step.filling:8.5f} {step.double_occupancy:10.5f}  {residual} {error} {step.seconds:7.2f}"
    )


def _share_done(step: Step, accuracy: float) -> float:
    """Returns the filled share of the bar, (ln error / ln accuracy)^2, between 0 and 1."""
    error = step.error
    if not math.isfinite(error):  # the first rungs have no estimate
        error = 30 * accuracy + step.residual
    digits = math.log(error + 1e-300) / math.log(accuracy) if error < 1 else 0
    return min(digits, 1.0) ** 2


class Progress:
    """The table of a run's solves, and a bar of how near the error has come to the accuracy.

    It is a context manager, which removes the bar at its end.
    """

    def __init__(self, accuracy: float) -> None:
        self._accuracy = accuracy
        self._started = False
        self._shows_magnetization = False
        layout = "{percentage:3.0f}%|{bar:40}| {elapsed}"
        self._bar = (
            tqdm(total=1.0, bar_format=layout, file=sys.stdout, leave=False, ncols=60, nrows=20)
            if _on_terminal()
            else None
        )

    def show(self, step: Step) -> None:
        """Prints a step's row, the first one under the heading, and advances the bar."""
        write = print if self._bar is None else self._bar.write
        if not self._started:
            self._shows_magnetization = abs(step.magnetization) > POLARISED
            write(f"{HEADING}  magnetization" if self._shows_magnetization else HEADING)
            self._started = True
        line = _line(step)
        write(f"{line} {step.magnetization:14.5f}" if self._shows_magnetization else line)
        if self._bar is not None:
            self._bar.update(max(0.0, _share_done(step, self._accuracy) - self._bar.n))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
