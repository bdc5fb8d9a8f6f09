"""The bath on which one impurity starts: no sharper than its accuracy is likely to need.

The budget shows what a softer bath changes in Delta(i w_n), and the run refines it if that limits.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

from heom_mpi.accuracy.ladder import FINER, SHORTER
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.truncation.kinds import counted_unknowns
from heom_mpi.physics.bath.continuation import Continued
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.smoothing import Sampled

SOFTER = 0.8  # a looser match must lower the tallest mode to this share, to be worth a refinement
COSTLY = 80_000  # unknowns by weight; a smaller hierarchy is quick, and keeps its real axis
SMALLER = 0.5  # few poles must shrink the hierarchy to this share, to be worth a wider band of A

log = logging.getLogger(__name__)

FitAt = Callable[[Resolution], Impurity]  # gives the impurity with its baths fitted at a resolution


def with_few_poles(fit: FitAt, resolution: Resolution) -> tuple[Resolution, Impurity]:
    """Returns the resolution and its impurity, with few poles if they shrink a large hierarchy."""
    impurity = fit(resolution)
    if _may_take_few_poles(impurity) and (unknowns := counted_unknowns(impurity)) > COSTLY:
        shorter = replace(resolution, few_poles=True)
        smaller = fit(shorter)
        left = counted_unknowns(smaller)
        log.info("by weight, the bath has %.1e unknowns, and its fewest poles %.1e", unknowns, left)
        if left < SMALLER * unknowns:
            return shorter, smaller
    return resolution, impurity


def softened(fit: FitAt, resolution: Resolution) -> tuple[Resolution, Impurity]:
    """Returns a resolution with a cheaper bath, if there is one, and its impurity.

    Unless the bath takes few poles, the smoothing is loosened while that lowers its peaks. Those
    that only a close match to Delta(i w_n) raises must wait until they matter.
    """
    resolution, impurity = with_few_poles(fit, resolution)
    while impurity.sharpness > 1 and not resolution.few_poles:
        looser = replace(
            resolution,
            matching=resolution.matching / FINER,
            smoothing=resolution.smoothing / SHORTER,
        )
        softer = fit(looser)
        if softer.sharpness > SOFTER * impurity.sharpness:
            break
        resolution = looser
        impurity = softer
    return resolution, impurity


def _may_take_few_poles(impurity: Impurity) -> bool:
    """Returns whether the bath's shape on the real axis may be given up.

    Matsubara data do not fix that shape anyway. A given Gamma loses it only if it has a peak that
    is narrower than the hopping, such as a band of ligands.
    """
    problem = impurity.problem
    settings = impurity.settings
    is_set = settings.fixed_by or settings.fit_terms or settings.lorentzians == "plain"
    is_exact = problem.model.is_quadratic
    if is_set or is_exact or settings.spectrum_accuracy or not problem.in_equilibrium:
        return False
    shapes = [shape for reservoir in problem.reservoirs for _, shape in reservoir.parts]
    if all(isinstance(shape, Lorentzians | Sampled) for shape in shapes):
        return False  # given poles are solved as they are, and so is the bath of a loop
    return impurity.sharpness > 1 or all(isinstance(shape, Continued) for shape in shapes)
