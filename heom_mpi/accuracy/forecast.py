"""What the next rung will cost and bring, from the steps on the present one."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.ladder import Rung
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import GAIN_PER_RUNG

LONG = 60.0  # seconds, from which a rung is announced
TIME_POWER = 1.2  # of the size, since a larger hierarchy also takes more Krylov steps
MOST_STEPS = 3  # that a loop needs on a rung after its first

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The expected cost and error of a rung.

    ``unknowns`` and ``bytes_per_rank`` are those of its largest impurity, and ``seconds`` covers
    all its steps.
    """

    unknowns: float
    seconds: float
    bytes_per_rank: float
    error: float

    @classmethod
    def of(cls, solver: ImpuritySolver, solved: Sequence[Approximation], rung: Rung) -> "Forecast":
        """Returns the forecast for a rung, scaled up from the steps that were ``solved`` before it.

        Raises ``TooLarge`` if the rung would not fit.
        """
        pairs = [(each.solution.impurity, t) for each, t in zip(solved, rung, strict=True)]
        sizes = [truncation.size(impurity).unknowns for impurity, truncation in pairs]
        history = solved[0].history
        growth = sum(sizes) / sum(each.solution.unknowns for each in solved)
        steps = list(takewhile(lambda step: step.rung == history[-1].rung, reversed(history)))
        parts = max((each.budget for each in solved), key=lambda budget: budget.total).sizes
        parts |= {"truncation": parts["truncation"] / GAIN_PER_RUNG, "fixed_point": 0.0}
        return cls(
            unknowns=max(sizes),
            seconds=sum(step.seconds for step in steps[:MOST_STEPS]) * max(growth, 1) ** TIME_POWER,
            bytes_per_rank=max(solver.bytes_needed(*pair) for pair in pairs),
            error=float(combined(parts)),
        )

    def announce(self) -> None:
        """Logs the forecast; as a warning if it is long, since a user may prefer the present
        result.
        """
        error = f"an error of {self.error:.0e}" if self.error < float("inf") else "a first error"
        log.log(
            logging.WARNING if self.seconds > LONG else logging.INFO,
            "the next rung is expected to take %.1f minutes and %.2g GB of memory per rank, "
            "for %s unknowns and %s",
            self.seconds / 60,
            self.bytes_per_rank / 1e9,
            f"{self.unknowns:,.0f}",
            error,
        )
