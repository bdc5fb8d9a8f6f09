"""The decomposition of the reservoirs' hybridizations on one block of flavours into modes.

1. Each Gamma is fitted with Lorentzians (``fit.py``), after a smoothing if it is too sharp. If only
   Delta(i w_n) is to be kept, far fewer will do (``few_poles.py``).
2. With the Padé poles of the Fermi function (``pade.py``), they give the modes (``modes.py``):
   [C-(t), C+(t)*] = coupling exp(-rates t) [empty, filled].
3. The modes of each group of reservoirs are balanced together (``balance.py``), which orders them
   by weight.

The leads of a group share the rates and the drives, and each keeps its own part of the coupling,
which gives its current. So twelve leads cost little more than two. A voltage adds i V to the rates,
so a lead whose voltage is to change needs a group of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, RealArray
from heom_mpi.physics.bath import pade
from heom_mpi.physics.bath.balance import Balanced, balance
from heom_mpi.physics.bath.few_poles import fewest_poles
from heom_mpi.physics.bath.fit import MAX_TERMS, Fit, FitTarget, fit_lorentzians
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import Modes, joined, thermal_modes
from heom_mpi.physics.bath.reservoir import Reservoir, submatrix
from heom_mpi.physics.bath.shapes import Hybridization
from heom_mpi.physics.bath.smoothing import Mesh, Sampled, matsubara_points
from heom_mpi.physics.bath.through_level import ThroughLevel

AFFORDABLE_TERMS = 24  # per flavour; a bath that needs more as it stands is smoothed
# A narrow Lorentzian below this share of the height follows a table's kinks or noise. Its mode
# hardly decays, which stalls the Krylov solvers.
WEAK_PEAK = 0.05
MORE_PLAIN_TERMS = 10  # that plain Lorentzians may use beyond the skew ones; each is optimised
MESH_REACH = 4  # times the bath's reach: so far a smoothing's mesh extends
# The broadening levels off at the width between these quantiles of Gamma. Wider ones blur more.
CORE_QUANTILES = (0.05, 0.95)
WIDEST_RANGE = (1 / 30, 2)  # the limits of that width, over the bath's reach
FAR_BEYOND = 3.0  # times the cutoff; moving a nearer pole would gain little


@dataclass(frozen=True, kw_only=True)
class BathSettings:
    """How a bath is decomposed into modes. Tolerances are relative to the bath's height."""

    fit_tolerance: float  # to which the Lorentzians meet Gamma
    matsubara_tolerance: float  # to which a smoothed bath keeps Delta(i w_n)
    smoothing: float  # the broadening over |w|, as in ``Mesh``
    mode_tolerance: float  # a mode of less weight is not needed
    pade_tolerance: float  # to which the Padé form meets the Fermi function
    local_range: float  # the impurity feels errors beyond this energy less and less
    focus: float  # the width of the window around mu in which the balancing weighs the bath fully
    green_tolerance: float | None = None  # of G(i w_n), if the fewest poles that meet it may serve
    cutoff: float = np.inf  # a band that is much wider is given this width
    is_focused: bool = True  # or else it weighs all frequencies alike
    plain: bool = False  # fit without skew terms, as the paper does
    terms: int | None = None  # the number of Lorentzians, in place of ``fit_tolerance``
    pade_order: int | None = None  # the number of Padé poles, in place of ``pade_tolerance``
    diagonal: bool = False  # keep the exponents as they are, for a truncation by level


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedLead:
    """How the reservoir with the number ``reservoir`` was fitted on one block.

    It has one of the ``fits`` for each of its parts, unless that part was given as exponents.
    ``places`` says where in the block each fit's flavours are. ``smoothing`` is zero if no part was
    smoothed.
    """

    reservoir: int
    fits: tuple[Fit, ...]
    places: tuple[list[int], ...]
    pade_order: int
    smoothing: float
    unmatched: float  # how far the smoothing has moved Delta(i w_n)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The ``modes`` of all ``leads`` on one block, with their ``weights``.

    ``needed`` counts the first modes, which the tolerance asks for.
    """

    modes: Modes
    weights: RealArray
    needed: int
    leads: tuple[FittedLead, ...]


def decompose(
    reservoirs: Sequence[Reservoir],
    block: tuple[int, ...],
    settings: BathSettings,
    particle_hole: bool,
) -> Decomposition:
    """Returns the balanced modes of all reservoirs that touch this block of flavours."""
    leads: list[FittedLead] = []
    of_leads: list[Modes] = []
    for number, reservoir in enumerate(reservoirs):
        lead, own = _fitted_lead(number, reservoir, block, settings)
        if own:
            modes = joined(own, [0] * len(own)).shifted(reservoir.voltage)
            of_leads.append(replace(modes, by_group=np.full(len(modes), reservoir.group)))
            leads.append(lead)
    if settings.diagonal:
        modes = joined(of_leads, range(len(leads)))
        strength = np.linalg.norm(modes.coupling, axis=0) ** 2
        weights = strength / (2 * np.abs(modes.rates.diagonal()))
        return Decomposition(modes, weights, len(modes), tuple(leads))
    focus = settings.focus if settings.is_focused else None
    members: dict[int, list[int]] = {}
    for number, lead in enumerate(leads):
        members.setdefault(reservoirs[lead.reservoir].group, []).append(number)
    groups = []
    for numbers in members.values():
        modes = joined([of_leads[number] for number in numbers], range(len(numbers)))
        center = float(np.mean([reservoirs[leads[number].reservoir].mu for number in numbers]))
        groups.append(balance(modes, focus, center, particle_hole))
    modes = joined([group.modes for group in groups], list(members.values()))
    weights = np.concatenate([group.weights for group in groups])
    is_needed = np.concatenate([_is_needed(group, settings) for group in groups])
    order = np.lexsort((-weights, ~is_needed))
    modes = modes.in_basis(np.eye(len(order))[:, order])
    return Decomposition(modes, weights[order], int(is_needed.sum()), tuple(leads))


def _is_needed(balanced: Balanced, settings: BathSettings) -> Array:
    """Returns for each mode whether the tolerance asks for it."""
    weights = balanced.weights
    # A narrow peak is tall for its effect, and must not loosen the tolerance for the rest.
    threshold = settings.mode_tolerance * min(weights[0], settings.focus / 2)
    return np.arange(len(weights)) < balanced.needed(threshold / weights[0])


def _fitted_lead(
    number: int, reservoir: Reservoir, block: tuple[int, ...], settings: BathSettings
) -> tuple[FittedLead, list[Modes]]:
    """Returns a reservoir's fit on a block, and the modes of each of its parts that touch it.

    The fit has the reservoir's voltage, and the modes have yet to be shifted by it.
    """
    voltage = reservoir.voltage
    reservoir = reservoir.shifted(-voltage)
    pieces = []
    fits = []
    places = []
    order = 0
    smoothing = 0.0
    unmatched = 0.0
    for flavours, shape in reservoir.parts:
        shared = [f for f in flavours if f in block]
        chosen = [flavours.index(f) for f in shared]
        probe = np.array([1j * shape.reach])
        if not shared or not submatrix(shape.delta, chosen, 0.0)(probe).any():
            continue
        inside = [block.index(f) for f in shared]
        if isinstance(shape, Modes):
            modes = shape
        else:
            smooth = shape.behind if isinstance(shape, ThroughLevel) else shape
            fit, moved = _fit_of_part(smooth, chosen, reservoir, settings)
            if not settings.diagonal:
                fit = _narrowed(fit, reservoir.mu, settings.cutoff)
            order = settings.pade_order or _pade_order(fit.lorentzians, reservoir, settings)
            if isinstance(shape, ThroughLevel):  # its pole's height says nothing of the Padé order
                fit = shape.fitted(fit)
            fermi = pade.PadeFermi.of_order(order, reservoir.temperature, reservoir.mu)
            modes = thermal_modes(fit.lorentzians, fermi)
            shifted = replace(fit.lorentzians, poles=fit.lorentzians.poles + voltage)
            fits.append(Fit(shifted, fit.error))
            places.append(inside)
            if moved is not None:
                smoothing = settings.smoothing
                unmatched = max(unmatched, moved)
        place = np.eye(len(block))[:, inside]
        pieces.append(
            Modes(
                rates=modes.rates,
                coupling=place @ modes.coupling,
                empty=modes.empty @ place.T,
                filled=modes.filled @ place.T,
            )
        )
    lead = FittedLead(
        reservoir=number,
        fits=tuple(fits),
        places=tuple(places),
        pade_order=order,
        smoothing=smoothing,
        unmatched=unmatched,
    )
    return lead, pieces


def _fit_of_part(
    shape: Hybridization, chosen: list[int], reservoir: Reservoir, settings: BathSettings
) -> tuple[Fit, float | None]:
    """Returns the fit of a part's chosen rows, and how far a smoothing has moved Delta(i w_n).

    The second value is None if the part needed no smoothing.
    """
    if isinstance(shape, Lorentzians):
        amplitudes = shape.amplitudes[:, np.array(chosen)[:, None], chosen]
        present = amplitudes.any(axis=(1, 2))
        return Fit(Lorentzians(shape.poles[present], amplitudes[present]), 0.0), None
    temperature = reservoir.temperature
    reach = shape.reach + abs(reservoir.mu)
    delta = submatrix(shape.delta, chosen, reservoir.mu)
    matsubara = matsubara_points(temperature, 2 * reach)
    scale = float(np.sqrt(min(np.pi * temperature, reach / 2) * reach / 2))
    target = FitTarget(
        gamma=submatrix(shape.gamma, chosen, reservoir.mu),
        scale=scale,
        matsubara=matsubara,
        matsubara_values=delta(matsubara),
    )
    height = np.abs(target.samples[1]).max()
    tolerance = settings.fit_tolerance * height

    def fitted(target: FitTarget, most: int) -> Fit:
        """Returns the fit with up to ``most`` terms, or with as many as the settings fix."""
        terms = range(settings.terms or 1, min(settings.terms or most, MAX_TERMS) + 1)
        fit = fit_lorentzians(target, tolerance, terms)
        if settings.plain and (fit.error <= tolerance or most == MAX_TERMS or settings.terms):
            terms = terms[: len(fit.lorentzians.poles) + MORE_PLAIN_TERMS]
            fit = fit_lorentzians(target, tolerance, terms, plain=True)
        return fit

    moved = None
    few = settings.green_tolerance and fewest_poles(delta, target, reach, settings.green_tolerance)
    if few:  # they are the smoothed Gamma, and so leave the fit no error
        fit = Fit(few, 0.0)
        moved = float(np.abs(few.delta(matsubara) - target.matsubara_values).max())
    elif isinstance(shape, Sampled) or settings.terms is not None:
        fit = fitted(target.resolving(tolerance), MAX_TERMS)
    else:
        mesh = Mesh(
            temperature=temperature,
            reach=MESH_REACH * reach,
            smoothing=settings.smoothing,
            widest=_widest(target, reach),
        )
        fit = fitted(target, AFFORDABLE_TERMS * len(chosen))
        if fit.error > tolerance or _has_weak_narrow_peak(fit.lorentzians, mesh, height):
            wanted = delta(mesh.matsubara)
            values = mesh.matched(
                *mesh.smoothed(delta), wanted, settings.matsubara_tolerance * np.abs(wanted).max()
            )
            smooth = Sampled(mesh, values)
            moved = float(np.abs(smooth.delta(mesh.matsubara) - wanted).max())
            target = replace(target, gamma=smooth.gamma, matsubara_values=smooth.delta(matsubara))
            fit = fitted(target.resolving(tolerance), MAX_TERMS)
    poles = fit.lorentzians.poles + reservoir.mu
    return Fit(Lorentzians(poles, fit.lorentzians.amplitudes), fit.error), moved


def _narrowed(fit: Fit, mu: float, cutoff: float) -> Fit:
    """Returns the fit with its far poles joined into one at mu - i cutoff, and the same Delta(mu).

    The impurity sees those poles as a constant. Their fast modes would stall the Krylov solvers.
    """
    bath = fit.lorentzians
    is_far = np.abs(bath.poles - mu) > FAR_BEYOND * cutoff
    if not is_far.any():
        return fit
    constant = Lorentzians(bath.poles[is_far], bath.amplitudes[is_far]).delta(np.array([mu]))
    poles = np.append(bath.poles[~is_far], mu - 1j * cutoff)
    amplitudes = np.concatenate([bath.amplitudes[~is_far], 1j * cutoff * constant])
    return Fit(Lorentzians(poles, amplitudes), fit.error)


def _widest(target: FitTarget, reach: float) -> float:
    """Returns the scale at which the broadening levels off: the width that holds most of Gamma."""
    omega, values = target.samples
    weight = np.cumsum(np.abs(values).max(axis=(1, 2)) * np.gradient(omega))
    lower, upper = np.interp(CORE_QUANTILES, weight / weight[-1], omega)
    return float(np.clip(upper - lower, *reach * np.array(WIDEST_RANGE)))


def _has_weak_narrow_peak(bath: Lorentzians, mesh: Mesh, height: float) -> bool:
    """Returns whether a Lorentzian is below ``WEAK_PEAK`` and narrower than two broadenings."""
    widths = -bath.poles.imag
    weak = np.abs(bath.amplitudes).max(axis=(1, 2)) < WEAK_PEAK * height * widths
    return bool((weak & (widths < 2 * mesh.broadening(bath.poles.real))).any())


def _pade_order(bath: Lorentzians, reservoir: Reservoir, settings: BathSettings) -> int:
    """Returns the least Padé order whose error in Gamma f meets the tolerance.

    The error at the distance w from mu counts with E / (E + w), where E = local_range + pi T.
    """
    omega = np.geomspace(reservoir.temperature, 1e3 * (bath.reach + reservoir.temperature), 300)
    sides = [np.abs(bath.gamma(reservoir.mu + sign * omega)).max(axis=(1, 2)) for sign in (-1, 1)]
    height = max(np.max(sides), np.abs(bath.gamma(bath.poles.real)).max())
    felt = settings.local_range + np.pi * reservoir.temperature
    weight = np.maximum(*sides) / height * felt / (felt + omega)
    return pade.smallest_order(omega, weight, reservoir.temperature, settings.pade_tolerance)
