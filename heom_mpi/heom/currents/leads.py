"""A dot's leads as sums over poles, with the exact Fermi function in place of the solved modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Points, RealArray, RealGrid
from heom_mpi.heom.impurity.contour import CONTOUR_POINTS, Contour
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import SAME
from heom_mpi.heom.solve.solution import TAILS, Solution
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import adjoint, spectral_part
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.bath.reservoir import Reservoir

APART = 1e-7  # relative: a pole of Gamma that is closer to one of f is moved, since both diverge

# Functions that are analytic above the real axis, indexed (function, z, flavour, flavour).
Retarded = Callable[[Points], Array]


@dataclass(frozen=True, eq=False)
class PoleSum:
    """A spectrum X(w), such as Gamma f, by its poles ``z`` in the upper half-plane.

    For a retarded K, int dw/pi tr[X K] = sum_k tr[residues_k K(z_k)].
    """

    z: Points
    residues: Array

    def flow(self, functions: Retarded) -> RealArray:
        """Returns -2 Im int dw/pi tr[X K] for each function K; for G, that is 2 int dw tr[X A]."""
        return -2 * np.einsum("zgf,kzfg->k", self.residues, functions(self.z)).imag

    def shifted(self, voltage: float) -> "PoleSum":
        """Returns the spectrum X(w - voltage)."""
        return replace(self, z=self.z + voltage)

    def times_energy(self, mu: float) -> "PoleSum":
        """Returns the spectrum (w - mu) X(w), which has to vanish at infinity."""
        return replace(self, residues=self.residues * (self.z - mu)[:, None, None])

    def __sub__(self, other: "PoleSum") -> "PoleSum":
        return PoleSum(np.append(self.z, other.z), np.concatenate([self.residues, -other.residues]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Lead:
    """One reservoir, with the fit of its ``band`` among all flavours.

    ``fermi`` has the poles of the Fermi function at T = 1 and mu = 0. A lead that the user gives by
    exponents has its filled states ``given``.
    """

    band: Lorentzians
    mu: float
    temperature: float
    fermi: PadeFermi
    given: PoleSum | None = None

    @property
    def whole(self) -> PoleSum:
        """Returns the spectrum Gamma."""
        return PoleSum(self.band.poles.conj(), adjoint(self.band.amplitudes))

    @property
    def filled(self) -> PoleSum:
        """Returns the spectrum Gamma f of the filled states."""
        return self.given or self.filled_to(self.mu, self.temperature)

    def filled_to(self, mu: float, temperature: float) -> PoleSum:
        """Returns the spectrum Gamma f for any Fermi function.

        A pole p of Delta with the amplitude A gives A† f(p*) at p*. A pole z of f with the residue
        -w gives w (Delta(z) - Delta(z*)†).
        """
        fermi = PadeFermi(temperature * self.fermi.rates, temperature * self.fermi.weights, mu)
        poles = self.band.poles
        is_close = (np.abs(poles[:, None] - fermi.poles) < APART * fermi.rates).any(axis=1)
        band = replace(self.band, poles=poles + 2j * APART * poles.imag * is_close)
        of_band = adjoint(band.amplitudes) * fermi(band.poles.conj())[:, None, None]
        of_fermi = band.delta(fermi.poles.conj()) - adjoint(band.delta(fermi.poles))
        return PoleSum(
            np.append(band.poles, fermi.poles).conj(),
            np.concatenate([of_band, fermi.weights[:, None, None] * of_fermi]),
        )


def leads_of(solution: Solution) -> list[Lead]:
    """Returns each reservoir of a solution as a lead. No block's modes may be a conjugated copy."""
    problem = solution.problem
    fermi = PadeFermi.covering(TAILS * problem.reach / problem.temperature, 1.0, 0.0)
    leads = []
    for number, reservoir in enumerate(problem.reservoirs):
        shape = reservoir.parts[0][1]
        given = None
        if isinstance(shape, Modes):
            band, given = _of_exponents(reservoir, shape)
        else:
            band = _fitted_band(solution, number)
        own = {"mu": reservoir.mu, "temperature": reservoir.temperature}
        leads.append(Lead(band=band, fermi=fermi, given=given, **own))
    return leads


def _fitted_band(solution: Solution, reservoir: int) -> Lorentzians:
    """Returns the fits of all parts of a reservoir, as one Delta among all flavours."""
    environment = solution.environment
    unit = np.eye(solution.problem.model.flavours)
    poles = []
    amplitudes = []
    for block, part in zip(environment.structure.blocks, environment.parts, strict=True):
        for lead in part.leads:
            if lead.reservoir == reservoir:
                for fit, places in zip(lead.fits, lead.places, strict=True):
                    placing = unit[:, [block[place] for place in places]]
                    poles.append(fit.lorentzians.poles)
                    amplitudes.append(placing @ fit.lorentzians.amplitudes @ placing.T)
    none = np.zeros((0, *unit.shape), dtype=complex)
    return Lorentzians(np.concatenate([none[:, 0, 0], *poles]), np.concatenate([none, *amplitudes]))


def _of_exponents(reservoir: Reservoir, modes: Modes) -> tuple[Lorentzians, PoleSum]:
    """Returns the Delta and the filled states of a reservoir that is given by exponents."""
    poles = reservoir.voltage - 1j * modes.rates.diagonal()
    empty, filled = (
        reservoir.placed((modes.coupling.T * part)[:, None]) for part in (modes.empty, modes.filled)
    )
    return Lorentzians(poles, empty + filled), PoleSum(poles.conj(), filled.conj())


def common_filling(problem: Problem) -> tuple[float, float]:
    """Returns a mu and a temperature at which no current would flow, if all leads had them.

    They are those of the coldest lead, whose Fermi edge the modes resolve. Pairing terms stand for
    a further reservoir at mu = 0.
    """
    coldest = min(problem.reservoirs, key=lambda reservoir: reservoir.temperature)
    return coldest.mu if problem.model.conserves_electrons else 0.0, coldest.temperature


def shares_of(problem: Problem) -> RealArray | None:
    """Returns the numbers x with Delta_lead = x Delta, or None if the leads are not so alike.

    Pairing terms stand for a further lead, which is unlike all others.
    """
    if not problem.model.conserves_electrons:
        return None
    deltas = np.array([each.delta(problem.probe_points).ravel() for each in problem.reservoirs])
    total = deltas.sum(axis=0)
    shares = (deltas @ total.conj()).real / np.vdot(total, total).real
    unlike = np.abs(deltas - np.outer(shares, total)).max(axis=1)
    return shares if (unlike <= SAME * np.abs(deltas).max(axis=1)).all() else None


def paths(problem: Problem, width: float) -> tuple[RealArray, RealArray]:
    """Returns the amplitude of the best path between two flavours, and how much it transmits.

    Each link t of the levels or the baths gives the factor min(1, |t| / width). The transmission
    from a lead to all others is indexed (lead, f, g), and sums to 1 or more if no link is weak.
    """
    z = np.array([problem.fermi_level + 1j * problem.energy_scale])
    deltas = np.concatenate([reservoir.delta(z) for reservoir in problem.reservoirs])
    sizes = np.minimum(1, np.abs(problem.model.levels + deltas.sum(axis=0)) / width)
    np.fill_diagonal(sizes, 1)
    for _ in sizes:
        sizes = (sizes[:, :, None] * sizes).max(axis=1)
    own = np.diagonal(spectral_part(deltas), axis1=1, axis2=2).real
    others = own.sum(axis=0) - own
    most = own.sum(axis=1) * others.max(axis=1) + np.finfo(float).tiny
    return sizes, own[:, :, None] * sizes**2 * others[:, None] / most[:, None, None]


def real_frequencies(problem: Problem) -> RealGrid:
    """Returns frequencies that cover the spectrum, and resolve each lead's Fermi edge."""
    contour = Contour.of(problem)
    centers = {reservoir.mu for reservoir in problem.reservoirs}
    count = CONTOUR_POINTS // max(1, len(centers) // 3)  # many grids fill each other's gaps
    return np.unique([replace(contour, center=mu).along(count).real for mu in centers])
