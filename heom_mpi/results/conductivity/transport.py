"""Conductivity and thermopower from a local self-energy, by the bubble, which is exact in DMFT.

    sigma(W) = pi sum_flavours int dw (f(w) - f(w + W)) / W int de Phi(e) A(e, w) A(e, w + W)

with A(e, w) = -Im 1 / (zeta(w) - e) / pi and zeta = w + mu - Sigma. The integral over e is done in
closed form, so a narrow quasiparticle costs nothing.

After Pruschke, Jarrell and Freericks, Adv. Phys. 44, 187 (1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra
from heom_mpi.results.crystal import Crystal, lattice_of
from heom_mpi.results.result import Result, among_flavours

THERMAL_WINDOW = np.linspace(-12, 12, 481)  # in T; more points resolve narrower peaks, slowly
SLOPE_STEP = 1e-4  # of the band's width; a shorter step is more exact, until rounding rules


@dataclass(frozen=True, eq=False)
class Carrier:
    """``count`` equal flavours that carry current.

    ``phi`` is their transport function Phi(e) = mean_k v_k^2 delta(e - e_k), and ``zeta`` is w + mu
    - Sigma(w) on the grid ``omega``.
    """

    phi: PiecewiseLinear
    omega: RealGrid
    zeta: Array
    count: int = 1


@dataclass(frozen=True, eq=False)
class Transport:
    """A lattice's static transport, and its ``optical`` conductivity at the ``frequencies``.

    Conductivities are in e^2 / hbar per lattice constant^(d-2), and the thermopower in k_B / |e|.
    ``f_sum`` is int_0^inf sigma dW, and ``f_sum_expected`` is (pi/2) sum int de Phi'(e) n(e).
    """

    conductivity: float
    thermopower: float
    frequencies: Array
    optical: Array
    f_sum: float
    f_sum_expected: float

    @classmethod
    def of(
        cls, moments: Array, temperature: float, frequencies: Array, optical: Array, expected: float
    ) -> "Transport":
        """Returns the transport with sigma = L_0 and the thermopower -L_1 / (L_0 T).

        ``moments`` are the ``thermal_moments`` L_0 and L_1, and ``expected`` is the f-sum's value.
        """
        f_sum = trapezoid(np.append(moments[0], optical), np.append(0, frequencies))
        return cls(
            conductivity=float(moments[0]),
            thermopower=float(-moments[1] / moments[0] / temperature),
            frequencies=frequencies,
            optical=optical,
            f_sum=f_sum,
            f_sum_expected=expected,
        )

    @property
    def resistivity(self) -> float:
        """Returns 1 / sigma, for the static conductivity sigma."""
        return 1 / self.conductivity


def thermal_moments(omega: RealGrid, static: Array, temperature: float) -> Array:
    """Returns L_k = int dw (-df/dw) w^k static(w), for k = 0 and 1."""
    weighted = static * fermi(omega, temperature) * fermi(-omega, temperature) / temperature
    return np.array([trapezoid(weighted * omega**power, omega) for power in (0, 1)])


def fermi_window(omega: RealGrid, photon: float, temperature: float) -> Array:
    """Returns (f(w) - f(w + W)) / W, for the ``photon``'s energy W."""
    return (fermi(omega, temperature) - fermi(omega + photon, temperature)) / photon


def transport_functions(
    result: Result, axis: int | None = None, spacing: float = 1.0
) -> list[PiecewiseLinear]:
    """Returns each orbital's Phi, along a Cartesian axis or along the lattice's first.

    ``spacing`` multiplies that of the usual k-grid.
    """
    tables = lattice_of(result)["transport_function"]
    crystal = Crystal.of(result)
    if crystal is None or (axis is None and spacing == 1):
        return [PiecewiseLinear(*tables[str(orbital)]) for orbital in range(len(tables))]
    bands = Tetrahedra(crystal.model.centered, tuple(range(len(tables)))).bands(spacing, axis)
    return [band.transport_function() for band in bands]


def _zetas(result: Result) -> Array:
    """Returns w - level - Sigma(w) of each flavour, in a basis in which that is diagonal."""
    lattice = lattice_of(result)
    if "spin_mixing" not in result.details:
        sigma = np.hstack(list(np.diagonal(result.Sigma, axis1=2, axis2=3)))
        return (result.omega[:, None] - lattice["levels"].ravel() - sigma).T
    local = lattice["level_matrix"] + among_flavours(result, "Sigma")
    basis = lattice["solved_basis"]
    return result.omega - np.diagonal(adjoint(basis) @ local @ basis, axis1=1, axis2=2).T


def carriers_of(result: Result, functions: Sequence[PiecewiseLinear] = ()) -> list[Carrier]:
    """Returns the carriers of a result, with equal flavours joined.

    ``functions`` has each orbital's Phi. Without them, those of the result are taken.
    """
    if not functions:
        functions = transport_functions(result)
    carriers: list[Carrier] = []
    for flavour, zeta in enumerate(_zetas(result)):
        phi = functions[flavour % len(functions)]
        for number, known in enumerate(carriers):
            if np.array_equal(known.zeta, zeta) and np.array_equal(known.phi.values, phi.values):
                carriers[number] = replace(known, count=known.count + 1)
                break
        else:
            carriers.append(Carrier(phi=phi, omega=result.omega, zeta=zeta))
    return carriers


def transport(carriers: Sequence[Carrier], temperature: float, frequencies: Array) -> Transport:
    """Returns the transport of all carriers. The ``frequencies`` must be positive and ascending."""
    moments = np.zeros(2)
    optical = np.zeros(len(frequencies))
    expected = 0.0
    for carrier in carriers:
        bubble = _Bubble(carrier, temperature)
        moments += carrier.count * thermal_moments(bubble.omega, bubble.static(), temperature)
        optical += carrier.count * np.array([bubble.optical(photon) for photon in frequencies])
        # int de Phi'(e) / (zeta - e) is the derivative of Phi's Hilbert transform.
        occupied = fermi(bubble.omega, temperature) * -bubble.slope.imag
        expected += carrier.count * trapezoid(occupied, bubble.omega) / 2
    return Transport.of(moments, temperature, frequencies, optical, expected)


class _Bubble:
    """One carrier's bubble, with the integral over the band energy e in closed form.

    With the Hilbert transform K(z) = int de Phi(e) / (z - e), partial fractions give

        int de Phi / ((a - e)(b - e)) = (K(a) - K(b)) / (b - a).

    ``transform`` is K(zeta) and ``slope`` is K'(zeta), on the carrier's grid with more points near
    the Fermi level, ``omega``.
    """

    def __init__(self, carrier: Carrier, temperature: float) -> None:
        self._temperature = temperature
        width = np.ptp(carrier.phi.nodes)
        near = THERMAL_WINDOW * temperature
        omega = np.union1d(
            carrier.omega, near[(near > carrier.omega[0]) & (near < carrier.omega[-1])]
        )
        self.omega = omega = omega[np.append(True, np.diff(omega) > 1e-12 * width)]
        zeta = np.interp(omega, carrier.omega, carrier.zeta)
        self.zeta = zeta.real + 1j * np.maximum(np.abs(zeta.imag), 1e-12 * width)
        step = SLOPE_STEP * (width + np.abs(self.zeta - carrier.phi.nodes.mean()))
        self.transform = carrier.phi.hilbert(self.zeta)
        self.slope = (
            carrier.phi.hilbert(self.zeta + step) - carrier.phi.hilbert(self.zeta - step)
        ) / (2 * step)

    def static(self) -> Array:
        """Returns pi int de Phi(e) A(e, w)^2, at each w."""
        return (self.slope.real - self.transform.imag / self.zeta.imag) / (2 * np.pi)

    def optical(self, photon: float) -> float:
        """Returns the conductivity sigma(W), for the ``photon``'s energy W."""
        omega = np.union1d(self.omega, self.omega - photon)
        omega = omega[(omega >= self.omega[0]) & (omega + photon <= self.omega[-1])]
        first, second, first_k, second_k = (
            np.interp(omega + offset, self.omega, values)
            for values in (self.zeta, self.transform)
            for offset in (0, photon)
        )
        # A A' has two terms: retarded times advanced (opposite), and both retarded (alike).
        opposite = (first_k - second_k.conj()) / (second.conj() - first)
        close = np.abs(second - first) < 1e-9 * np.abs(first)
        quotient = (first_k - second_k) / np.where(close, 1, second - first)
        alike = np.where(close, -np.interp(omega, self.omega, self.slope), quotient)
        window = fermi_window(omega, photon, self._temperature)
        return float(trapezoid(window * (opposite - alike).real, omega) / (2 * np.pi))


def momentum_resolved(carriers: Sequence[Carrier], omega: RealGrid, energies: Array) -> Array:
    """Returns A(e, w) summed over the flavours, indexed (w, e), and broadened by one step in e."""
    total = np.zeros((len(omega), len(energies)))
    for carrier in carriers:
        zeta = np.interp(omega, carrier.omega, carrier.zeta) + 1j * (energies[1] - energies[0])
        total -= carrier.count * (1 / (zeta[:, None] - energies)).imag / np.pi
    return total
