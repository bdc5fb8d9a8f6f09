"""How deep a truncation must be for an accuracy. It plans a run, and never enters an estimate."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.impurity.environment import Impurity

USUAL_ACCURACY, USUAL_COLD = 1e-3, 20  # and energy scale over T, at which all factors were chosen


@dataclass(frozen=True, kw_only=True)
class ErrorLaw:
    """error = USUAL_ACCURACY exp((usual + per_cold ln(T_usual / T) - depth) / per_error)."""

    usual: float
    per_error: float
    per_cold: float

    def depth(self, impurity: Impurity) -> float:
        cold = np.log(impurity.problem.energy_scale / (USUAL_COLD * impurity.problem.temperature))
        digits = np.log(USUAL_ACCURACY / impurity.settings.accuracy)
        return float(max(0, self.usual + self.per_error * digits + self.per_cold * cold))
