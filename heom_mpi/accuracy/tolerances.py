"""From a target accuracy, and the refinements so far, to the tolerances of one solve."""

from dataclasses import dataclass, replace

import numpy as np

from heom_mpi.heom.frequencies.separate import INTERPOLATION_COST
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.problem import Held, Problem, Settings, Tolerances
from heom_mpi.heom.impurity.unmixed import Unmixing
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.heom.truncation.law import USUAL_ACCURACY

# The bath's first tolerances, as shares of the accuracy. Tighter ones cost modes; looser ones cost
# a round of refinement more often.
MODE_SHARE = 0.03  # the weight of a dropped mode
PADE_SHARE = 0.25  # of that weight
EMPTY_SHARE = 1 / 3  # of that weight: the population of a local level that is taken as empty
MATCH_SHARE = 0.1  # what the smoothing may leave in Delta(i w_n)
POLES_SHARE = 0.4  # what a bath of the fewest poles may change in G, by a cautious estimate
FIT_SHARE = 0.5  # on the real axis; the fit holds Delta(i w_n) far tighter anyway
# A broader bath needs fewer modes, and blurs A.
SMOOTHING = 0.2  # the broadening over |w|, at the usual accuracy
SMOOTHING_POWER = 0.2  # the power of the accuracy that the broadening follows
LOOSEST_BATH = 4e-3  # an accuracy beyond which the fit and the smoothing stay as they are

RESIDUAL_SHARE = 0.05  # of the accuracy; a smaller one costs Krylov steps
# Other residuals, as multiples of that of the frequency points.
STEADY_SHARE = 0.005  # small, since slow relaxation magnifies the steady state's residual
BALANCE_SHARE = 4.0  # that of detailed balance is nearly orthogonal to the few sources it meets
HELD_SHARE = 0.05  # in place of STEADY_SHARE, if detailed balance leaves no multiplet slow
BALANCE_RANGE = (1e-7, 3e-3)  # of the residual of detailed balance
LEAST_WEAKNESS = 0.02  # by which a weak interaction tightens the steady state's residual at most
TIGHTEST = 1e-10  # for runs that are made to compare with exact numbers; rounding allows no less
# The real axis gets this many times the Lanczos steps of the Matsubara axis. More steps narrow the
# error band of an undamped spectrum, and change nothing else.
STEP_RATIO = 5.0


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """How far the refinement has gone: each tolerance as a factor on its value for the accuracy.

    With ``hold_populations``, detailed balance helps to fix the local populations, and any
    slow states that those hide. ``hold_multiplets`` is a precaution that leaves the latter out.

    ``unmixings`` has for each impurity the weak mixing that its hierarchy leaves out. If it is
    empty, none is left out.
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
    hold_multiplets: bool = False
    unmixings: tuple[Unmixing, ...] = ()
    few_poles: bool = False  # the bath keeps only Delta(i w_n), to the ``matching``

    @property
    def held(self) -> Held:
        """Returns the name of the averages that detailed balance helps to fix."""
        if self.hold_populations:
            return "populations"
        return "multiplets" if self.hold_multiplets else "moments"


def tolerances_for(
    problem: Problem, settings: Settings, resolution: Resolution, slack: float = 1.0
) -> Tolerances:
    """Returns the tolerances of the bath's fit and of the linear solves.

    Most are a fixed share of the accuracy, times their factor in the ``resolution``. ``slack``
    multiplies the residuals of the Krylov solves. A quadratic model, or a fixed Padé order, is
    there to be compared with exact numbers, and gets the tightest residuals.
    """
    accuracy = settings.accuracy
    modes = MODE_SHARE * accuracy
    exact = problem.model.is_quadratic or settings.pade_order is not None
    usual = RESIDUAL_SHARE * accuracy * resolution.krylov
    of_bath = min(accuracy, LOOSEST_BATH)
    rounding = problem.rounding

    def residual(wanted: float) -> float:
        """Returns the user's residual if there is one, or the wanted one that rounding allows."""
        return settings.residual or max(0.0 if exact else wanted, TIGHTEST, rounding)

    holds_multiplets = resolution.held != "moments" and problem.model.orbitals > 1
    steady_share = HELD_SHARE if holds_multiplets and problem.in_equilibrium else STEADY_SHARE
    # A weak interaction leaves Sigma a small difference, of order U^2, which G's error would swamp.
    weakness = min(1.0, problem.model.repulsion / problem.energy_scale)
    of_sigma = max(weakness**2, LEAST_WEAKNESS)
    shifted = residual(slack * usual)
    # Three orbitals have G long before the many-body rest of a solution converges. So the points
    # need not meet a residual, and G itself is made as exact as Sigma needs.
    is_judged_by_green = problem.model.orbitals > 2 and not (
        settings.residual or settings.pade_order
    )
    if is_judged_by_green:
        shifted = max(slack * usual * of_sigma, TIGHTEST, rounding)
    return Tolerances(
        fit=resolution.fit * FIT_SHARE * of_bath,
        matching=resolution.matching * MATCH_SHARE * accuracy,
        smoothing=resolution.smoothing * SMOOTHING * (of_bath / USUAL_ACCURACY) ** SMOOTHING_POWER,
        few_poles=resolution.matching * POLES_SHARE * accuracy if resolution.few_poles else None,
        modes=resolution.modes * modes,
        pade=resolution.pade * modes * PADE_SHARE,
        empty=resolution.modes * modes * EMPTY_SHARE,
        shifted_residual=shifted,
        # Separate solves feed an interpolation, and have no probe to double their accuracy.
        separate_residual=residual(slack * usual / INTERPOLATION_COST),
        strict=bool(settings.residual) or ((exact or weakness < 1) and not is_judged_by_green),
        steady_residual=max(
            steady_share * max(residual(slack * usual * of_sigma), TIGHTEST), rounding
        ),
        balance_residual=float(
            np.clip(BALANCE_SHARE * (settings.residual or slack * usual), *BALANCE_RANGE)
        ),
        step_ratio=STEP_RATIO / np.sqrt(resolution.krylov),
        held=resolution.held,
    )


def fit_baths(
    problem: Problem,
    settings: Settings,
    truncation: Truncation,
    resolution: Resolution,
    *,
    shell: int = 0,
    slack: float = 1.0,
    searching: bool = False,
    feeds_lattice: bool = False,
    kept: Environment | None = None,
) -> Impurity:
    """Returns the impurity with its baths fitted and turned into modes, and with its tolerances.

    While ``searching`` for mu, the modes must suit every value of it. ``slack`` loosens the Krylov
    solves, and ``feeds_lattice`` says that a lattice needs Sigma, and not only G. ``shell`` is the
    impurity's place in the resolution's ``unmixings``. The ``kept`` modes of a nearly equal bath
    take the place of a fit.
    """
    whole = problem
    if resolution.unmixings:
        problem = resolution.unmixings[shell].applied(whole)
    tolerances = tolerances_for(problem, settings, resolution, slack)
    tolerances = truncation.adapt_tolerances(
        replace(tolerances, feeds_lattice=feeds_lattice), problem, settings
    )
    environment = kept or Environment.of(problem, settings, tolerances, searching)
    return Impurity(
        problem=problem,
        settings=settings,
        tolerances=tolerances,
        environment=environment,
        with_mixing=None if problem is whole else whole,
    )
