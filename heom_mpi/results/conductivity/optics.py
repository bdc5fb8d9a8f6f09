"""The optical conductivity of electrons that each have one band.

    sigma(W) = pi sum_flavours int dw (f(w) - f(w + W)) / W int de Phi(e) A(e, w) A(e, w + W)

The integral over e is done in closed form, so a narrow quasiparticle costs nothing.
"""

from collections.abc import Sequence

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.results.conductivity.carriers import Carrier

SLOPE_STEP = 1e-4  # of the band's width; a shorter step is more exact, until rounding rules


def fermi_window(omega: RealGrid, photon: float, temperature: float) -> Array:
    """Returns (f(w) - f(w + W)) / W, for the ``photon``'s energy W."""
    return (fermi(omega, temperature) - fermi(omega + photon, temperature)) / photon


def optics(carrier: Carrier, temperature: float, frequencies: Array) -> Array:
    """Returns sigma(W) at the positive ``frequencies``, and then the f-sum that it should have.

    That is int_0^inf sigma dW = (pi/2) int de Phi'(e) n(e).
    """
    bubble = _Bubble(carrier, temperature)
    # int de Phi'(e) / (zeta - e) is the derivative of Phi's Hilbert transform.
    occupied = fermi(bubble.omega, temperature) * -bubble.slope.imag
    expected = trapezoid(occupied, bubble.omega) / 2
    return carrier.count * np.append([bubble.optical(photon) for photon in frequencies], expected)


class _Bubble:
    """One carrier's bubble, with the integral over the band energy e in closed form.

    With the Hilbert transform K(z) = int de Phi(e) / (z - e), partial fractions give

        int de Phi / ((a - e)(b - e)) = (K(a) - K(b)) / (b - a).

    ``transform`` is K(zeta) and ``slope`` is K'(zeta), on the carrier's grid ``omega``.
    """

    def __init__(self, carrier: Carrier, temperature: float) -> None:
        self._temperature = temperature
        phi = carrier.phi
        self.omega = carrier.omega
        self.zeta = carrier.causal_zeta
        step = SLOPE_STEP * (np.ptp(phi.nodes) + np.abs(self.zeta - phi.nodes.mean()))
        self.transform = phi.hilbert(self.zeta)
        self.slope = (phi.hilbert(self.zeta + step) - phi.hilbert(self.zeta - step)) / (2 * step)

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
