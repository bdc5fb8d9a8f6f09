"""How deep a truncation must be for an accuracy. It plans a run, and never enters an estimate."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.heom.impurity.environment import Impurity

# All factors were chosen at this accuracy and temperature.
USUAL_ACCURACY = 1e-3
USUAL_COLD = 20  # the energy scale over T


@dataclass(frozen=True, kw_only=True)
class ErrorLaw:
    """An empirical law for the error of a truncation at a depth and a temperature.

    error = USUAL_ACCURACY exp((usual + per_cold ln(T_usual / T) - depth) / per_error)
    """

    usual: float
    per_error: float
    per_cold: float

    def depth(self, impurity: Impurity) -> float:
        """Returns the depth at which the law's error is the wanted accuracy, and at least 0."""
        cold = np.log(impurity.problem.energy_scale / (USUAL_COLD * impurity.problem.temperature))
        digits = np.log(USUAL_ACCURACY / impurity.settings.accuracy)
        return float(max(0, self.usual + self.per_error * digits + self.per_cold * cold))
