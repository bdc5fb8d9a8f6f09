"""The one place that chooses among the truncations."""

from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.heom.truncation.exact import SelectedTiers, WholeTiers
from heom_mpi.heom.truncation.indices import WHOLE_TIERS
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.heom.truncation.level import ByLevel
from heom_mpi.heom.truncation.weight import ByWeight
from heom_mpi.linalg import compiled
from heom_mpi.physics.model.local import LocalModel

KINDS = (ByLevel, ByWeight, ByEffect, WholeTiers, SelectedTiers)  # that a checkpoint can hold


def least_for_accuracy(impurity: Impurity) -> Truncation:
    """Returns the first of the rungs that the accuracy is expected to need.

    It is by weight, whose unknowns can be counted without a solve.
    """
    return ByWeight().expected(impurity).below(impurity, RUNGS_NEEDED - 1)


def counted_unknowns(impurity: Impurity) -> float:
    """Returns the expected size by weight. It needs no solve, and a selection grows with it."""
    return ByWeight().expected(impurity).size(impurity).unknowns


def truncations_for_transient(settings: Settings) -> tuple[Truncation, Truncation]:
    """Returns the truncation of the tiers up to 2, and the first rung of a transient.

    That is the same, unless the settings fix the depth. A selection would suit only one state.
    """
    if settings.level is not None:
        fixed = ByLevel(depth=settings.level, is_refinable=False)
        return fixed.at(min(settings.level, WHOLE_TIERS)), fixed
    tiers = ByWeight()
    return tiers, ByWeight(depth=settings.cap, is_refinable=False) if settings.cap else tiers


def truncation_for(model: LocalModel, settings: Settings, for_noise: bool = False) -> Truncation:
    """Returns the kind of truncation that the settings and the model call for.

    Unless its depth is fixed, ``planned`` has yet to choose its first rung. Two tiers are exact
    without interaction, but not ``for_noise``, which is an average of four operators.
    """
    if settings.level is not None:
        return ByLevel(depth=settings.level, is_refinable=False)
    if settings.cap is not None:
        return ByWeight(depth=settings.cap, is_refinable=False)
    if model.is_quadratic and not for_noise:
        return WholeTiers()
    if settings.truncation == "auto":
        selects = model.orbitals > 1
    else:
        selects = settings.truncation == "effect"
    return ByEffect() if selects and compiled.is_built() else ByWeight()
