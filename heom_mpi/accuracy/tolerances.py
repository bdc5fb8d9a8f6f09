"""From a target accuracy, and the refinements so far, to the tolerances of one solve."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.impurity.spectra import INTERPOLATION_COST

USUAL_ACCURACY = 1e-3  # at which the factors here were chosen
# First tolerances of the bath. Tighter ones cost modes; looser ones cost a round of refinement more
# often.
MODE_SHARE, MODE_SHARE_BY_LEVEL = 0.03, 0.5  # of the accuracy: the weight of a dropped mode
PADE_SHARE = 0.25  # of that weight
EMPTY_SHARE = 0.01  # of the accuracy: the population of a level that is taken as empty
MATCH_SHARE = 0.125  # of the accuracy: what the smoothing may leave in Delta(i w_n)
# Accuracies, and the fit's tolerance on the real axis. It holds Delta(i w_n) far tighter anyway.
FIT_TOLERANCES = ((1e-4, 4e-3, 1e-2, 0.2), (5e-5, 2e-3, 2e-3, 0.04))
# The broadening at the usual accuracy, the power of the accuracy that it follows, and the multiple
# of the usual accuracy at which it stops growing. A broader bath needs fewer modes, and blurs A.
SMOOTHING, SMOOTHING_POWER, LOOSEST_SMOOTHED = 0.2, 0.2, 10

RESIDUAL_SHARE = 0.05  # of the accuracy; a smaller one costs Krylov steps
# Residuals as multiples of the points'. Slow relaxation magnifies the steady state's, while that of
# detailed balance is nearly orthogonal to the few sources that it meets.
STEADY_SHARE, BALANCE_SHARE = 0.005, 4.0
BALANCE_RANGE = (1e-7, 3e-3)
EXACT_RESIDUAL = 1e-10  # for runs that are made to compare with exact numbers
TIGHTEST_POINTS, TIGHTEST_STEADY = 1e-11, 1e-13  # rounding keeps the solvers from going lower
# The real axis gets this many times the Lanczos steps of the Matsubara axis. More steps narrow the
# error band of an undamped spectrum, and change nothing else.
STEP_RATIO = 5.0


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """How far the refinement has gone: each tolerance as a factor on its value for the accuracy.

    With ``hold_populations``, detailed balance helps to fix the local populations.
    """

    modes: float = 1.0
    pade: float = 1.0
    fit: float = 1.0
    smoothing: float = 1.0
    matching: float = 1.0  # of the smoothed bath to Delta(i w_n)
    mesh: float = 1.0
    k_grid: float = 1.0
    krylov: float = 1.0
    hold_populations: bool = False


def tolerances_for(
    problem: Problem, settings: Settings, resolution: Resolution, slack: float = 1.0
) -> Tolerances:
    """``slack`` loosens the Krylov solves."""
    accuracy = settings.accuracy
    modes = accuracy * (MODE_SHARE if settings.level is None else MODE_SHARE_BY_LEVEL)
    looser = min(accuracy / USUAL_ACCURACY, LOOSEST_SMOOTHED)
    exact = problem.model.is_quadratic or settings.pade_order is not None

    def bounded(residual: float) -> float:
        residual = min(residual, EXACT_RESIDUAL) if exact else residual
        return settings.residual or max(residual, TIGHTEST_POINTS)

    wanted = accuracy * RESIDUAL_SHARE * slack * resolution.krylov
    shifted = bounded(wanted)
    usual = settings.residual or max(shifted, RESIDUAL_SHARE * accuracy * resolution.krylov)
    return Tolerances(
        fit=resolution.fit * float(np.interp(accuracy, *FIT_TOLERANCES)),
        matching=resolution.matching * MATCH_SHARE * accuracy,
        smoothing=resolution.smoothing * SMOOTHING * looser**SMOOTHING_POWER,
        modes=resolution.modes * modes,
        pade=resolution.pade * modes * PADE_SHARE,
        shifted_residual=shifted,
        # Separate solves feed an interpolation, and have no probe to double their accuracy.
        separate_residual=bounded(wanted / INTERPOLATION_COST),
        # A weak interaction leaves Sigma a small difference, which G's error would swamp.
        strict=exact or settings.residual is not None or problem.model.repulsion < problem.energy,
        steady_residual=max(STEADY_SHARE * shifted, TIGHTEST_STEADY),
        balance_residual=float(np.clip(BALANCE_SHARE * usual, *BALANCE_RANGE)),
        step_ratio=STEP_RATIO / np.sqrt(resolution.krylov),
        empty=EMPTY_SHARE * accuracy,
        hold_populations=resolution.hold_populations,
    )
