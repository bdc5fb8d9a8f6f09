"""Which method gives the curves sooner. Times are counted in complex Lanczos steps.

The figures hold within a third for one to three orbitals; ``launch/benchmark methods`` has them.

A Lanczos run lengthens like 1 / sqrt(T), and serves one rank. A projection serves many, and gives
detailed balance too, but needs many points for the ripples that a truncation leaves on the real
axis. With either, a last solve can cost two ordinary ones, since it reaches the real axis and forms
solution vectors.
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi.heom.impurity.problem import Problem

STEPS_PER_ROOT = 11.5  # of a Lanczos run, over the root of reach / T
REAL_SHARE = 0.7  # of a step's time, in real arithmetic
BALANCE_RUNS = 2.0  # detailed balance needs small residuals, and the vectors
POINTS_LAW = (120.0, 0.25)  # all of a projection's points: a factor, and a power of E / T
USUAL_POINTS = 24  # a projection that has no memory for these would hardly settle
HARDEST_SHARE = 0.2  # of the time of all points, for those that the waves wait for
# Times the work, to reach the real axis and check the points there. A truncation leaves ripples at
# high frequencies, each of which takes a projection further points.
LANCZOS_ON_AXIS = 1.8
POINTS_ON_AXIS = 4.0
BUSY_SHARE = 0.8  # of the time of several groups, since they share memory and wait for each other
MESSAGE_ENTRIES = 5e6  # a wave's messages take as long as a step with so many entries


@dataclass(frozen=True, kw_only=True)
class Workload:
    """The curves of so many ``channels`` that ``groups`` of ranks are to solve.

    If orbitals mix, each of them heads a column, which has ``width`` channels on average.
    """

    problem: Problem
    entries: float  # of a generator
    channels: int
    groups: int
    most_points: int  # of a projection, for which there is memory
    real: bool  # a Lanczos run has real arithmetic
    width: float = 1.0  # a Lanczos run gives a whole column, and a projection one channel
    on_real_axis: bool = False
    with_balance: bool = False  # detailed balance is to be tested too
    has_points: bool = False  # a projection has been made above the real axis

    @property
    def faster_method(self) -> str:
        """Returns "shifted" or "projection", whichever fits the memory and should end sooner."""
        if self.most_points < USUAL_POINTS:
            return "shifted"
        return "projection" if self.projection_time < self.lanczos_time else "shifted"

    @property
    def lanczos_time(self) -> float:
        """Returns the expected time of a Lanczos run for each channel, one group to a run."""
        steps = STEPS_PER_ROOT * np.sqrt(self.problem.reach / self.problem.temperature)
        runs = LANCZOS_ON_AXIS if self.on_real_axis else 1.0
        if self.with_balance:
            runs += BALANCE_RUNS
        turns = np.ceil(self.channels / self.groups)
        return float(turns * runs * steps * (REAL_SHARE if self.real else 1))

    @property
    def projection_time(self) -> float:
        """Returns the expected time of the projections, whose points all groups share."""
        factor, power = POINTS_LAW
        points = factor * (self.problem.energy_scale / self.problem.temperature) ** power
        busy = max(1, BUSY_SHARE * self.groups)
        wave = points * max(self.channels / busy, HARDEST_SHARE) + MESSAGE_ENTRIES / self.entries
        work = POINTS_ON_AXIS if self.on_real_axis else 1.0
        if not self.with_balance:  # detailed balance needs only each column's diagonal element
            work *= self.width
        if self.has_points:
            work -= 1
        return float(wave * work)
