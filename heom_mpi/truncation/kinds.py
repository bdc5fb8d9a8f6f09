"""The one place that chooses among the truncations."""

from heom_mpi import compiled
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.problem import Settings
from heom_mpi.model.local import LocalModel
from heom_mpi.truncation.effect import ByEffect
from heom_mpi.truncation.exact import SelectedLevels, WholeLevels
from heom_mpi.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.truncation.level import ByLevel
from heom_mpi.truncation.weight import ByWeight

KINDS = (ByLevel, ByWeight, ByEffect, WholeLevels, SelectedLevels)  # that a checkpoint can hold


def least_for_accuracy(impurity: Impurity) -> Truncation:
    """The first of the rungs that the accuracy is expected to need, in a form that is counted."""
    return ByWeight().expected(impurity).below(impurity, RUNGS_NEEDED - 1)


def truncation_for(model: LocalModel, settings: Settings) -> Truncation:
    """One that climbs has yet to be ``planned``."""
    if settings.level is not None:
        return ByLevel(depth=settings.level, climbs=False)
    if settings.cap is not None:
        return ByWeight(depth=settings.cap, climbs=False)
    if model.is_quadratic:
        return WholeLevels()
    selects = (
        model.orbitals > 1 if settings.truncation == "auto" else settings.truncation == "effect"
    )
    return ByEffect() if selects and compiled.is_built() else ByWeight()
