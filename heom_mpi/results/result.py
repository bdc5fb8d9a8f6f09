"""The result of a run, as users see it."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid, SpinMatrices, SpinSpectra
from heom_mpi.errors import InputError
from heom_mpi.results.matsubara_tail import with_tail

TAIL = 0.004  # the share of the spectral weight that lies beyond each end of a plot
MARGIN = 0.1  # the share of a plot's width that is then added at each end
ORDER_PARAMETERS = ("magnetization", "charge_order")
# The observables of a transient's last time.
FINAL = ("final_filling", "final_double_occupancy", "final_magnetization", "final_current")
ON_REQUEST = (
    "conductance",
    "noise",
    "heat_current",
    "resistivity",
    "thermopower",
    "thermal_conductivity",
    "hall",
    "compressibility",
    "local_susceptibility",
    "uniform_susceptibility",
    "staggered_susceptibility",
    "nmr_rate",
)
# The observables that summaries and tables list.
HEADLINE = (
    "mu",
    "filling",
    "double_occupancy",
    "magnetization",
    "charge_order",
    "Z",
    "kinetic_energy",
    "potential_energy",
    "total_energy",
    "cell_filling",
    "band_filling",
    "current",
    *ON_REQUEST,
    *FINAL,
)


@dataclass(frozen=True, eq=False)
class Matsubara:
    """G, Sigma and Delta at i * omega, for the positive Matsubara frequencies omega."""

    omega: RealGrid
    G: SpinMatrices
    Sigma: SpinMatrices
    Delta: SpinMatrices

    def extended(self, count: int) -> "Matsubara":
        """Returns the functions at the first ``count`` frequencies, with their tails in 1/omega."""
        if not len(self.omega):
            raise InputError("this result has only dynamics, and no G; run it without [dynamics]")
        return Matsubara(
            omega=self.omega[0] * (2 * np.arange(count) + 1),
            G=with_tail(self.G, count, has_constant=False),
            Sigma=with_tail(self.Sigma, count, has_constant=True),
            Delta=with_tail(self.Delta, count, has_constant=False),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a run finds.

    Attributes
    ----------
    omega : ndarray
        The real frequencies, ascending.
    G, Sigma, Delta : ndarray
        Retarded functions, complex and indexed (spin, frequency, orbital, orbital), spin up first.
        Sigma includes the Hartree term.
    A : ndarray
        The spectral function -Im G / pi, indexed (spin, frequency, orbital).
    matsubara : object
        Has ``omega``, ``G``, ``Sigma`` and ``Delta`` at the positive Matsubara frequencies.
        Its ``extended(count)`` has them at any number of frequencies, with their tails in 1/omega.
    observables, error : dict
        Values and their estimated absolute errors, by their names in the result file.
    checks : dict
        The value and the limit of each check.
    history : dict
        Arrays with one entry per solve.
    response : dict
        The correlation functions that were asked for, by name.
    dynamics : dict
        A transient's ``time``, ``occupations``, ``double_occupancy`` and ``current``, each with its
        ``_error``. It is empty unless dynamics was asked for.
    has_spectra : bool
        False if only dynamics was solved. There are then no frequencies, and the observables are
        those of t = 0.
    converged : bool
        Whether every target was met and every check passed.
    problems : tuple of str
        A sentence for each that was not.
    sites : tuple of Result
        One for each of ``lattice.sites``, in their order. The other attributes are the first's.
    details : dict
        The result file's other groups.

    Examples
    --------
    >>> result = hm.solve_impurity(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 2.0), 0.5)
    >>> result.converged, result.G.shape == (2, len(result.omega), 1, 1)
    (True, True)
    """

    omega: RealGrid
    G: SpinMatrices
    Sigma: SpinMatrices
    Delta: SpinMatrices
    matsubara: Matsubara
    observables: dict[str, Any]
    error: dict[str, Any]
    checks: dict[str, Array]
    problems: tuple[str, ...]
    history: dict[str, Array]
    response: dict[str, dict[str, Array]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    _sites: tuple["Result", ...] = ()
    dynamics: dict[str, Any] = field(default_factory=dict)

    @property
    def has_spectra(self) -> bool:
        """Whether G has been solved, which a run of dynamics alone does not do."""
        return len(self.omega) > 0

    @property
    def sites(self) -> tuple["Result", ...]:
        """One result for each site of the cell."""
        return self._sites or (self,)

    @property
    def converged(self) -> bool:
        """Whether every target was met and every check passed."""
        return not self.problems

    @property
    def A(self) -> SpinSpectra:
        """The spectral function -Im G / pi, indexed (spin, frequency, orbital)."""
        return -np.diagonal(self.G, axis1=2, axis2=3).imag / np.pi

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        window: tuple[float, float] | None = None,
        log: bool = False,
    ) -> Any:
        """Draw A with its error band, Sigma, G(i w_n), the history, and any response or transient.

        Parameters
        ----------
        path : str or path, optional
            Where to save the figure.
        window : pair of float, optional
            The lowest and the highest frequency to draw; or time, if there is no spectrum.
        log : bool
            Whether that axis is logarithmic. Around zero it stays linear.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which pyplot does not know of.

        Examples
        --------
        >>> result = hm.solve_impurity(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 2.0), 0.5)
        >>> len(result.plot("impurity.png").axes)
        4
        """
        from heom_mpi.results.overview import overview  # Matplotlib takes a second to load
        from heom_mpi.results.panels import View

        whole = spectral_window(self) if self.has_spectra else None
        figure = overview(self, View.of(window, log), whole)
        if path is not None:
            figure.savefig(path)
        return figure

    def __repr__(self) -> str:
        shown = ("mu", "filling", "double_occupancy")
        numbers = ", ".join(f"{key}={np.round(self.observables[key], 5)}" for key in shown)
        return f"Result(converged={self.converged}, {numbers})"


def spectral_window(result: Result) -> tuple[float, float]:
    """Returns the frequencies between which lie all but the tails of the spectrum."""
    if len(result.omega) == 1:
        thermal = np.pi * result.observables["temperature"]
        return result.omega[0] - thermal, result.omega[0] + thermal
    spectra = [(site.omega, site.A) for site in result.sites]
    if ligands := result.details.get("cell", {}).get("ligands"):
        spectra.append((ligands["omega"], ligands["A"]))
    ends = []
    for omega, spectrum in spectra:
        weight = np.cumsum(np.abs(spectrum).sum(axis=(0, 2)) * np.gradient(omega))
        ends.append(np.interp([TAIL, 1 - TAIL], weight / weight[-1], omega))
    lower = float(np.min(ends))
    upper = float(np.max(ends))
    return lower - MARGIN * (upper - lower), upper + MARGIN * (upper - lower)


def require_spectra(result: Result, name: str) -> None:
    """Refuses the result of this ``name`` if it has only dynamics."""
    if not result.has_spectra:
        raise InputError(f"{name}: has only dynamics, and no G; run it without [dynamics]")


def total_seconds(result: Result) -> float:
    """Returns the wall time of a finished run, which is the sum of rank 0's stages."""
    return float(sum(stage[0] for stage in result.details["timing"]["seconds"].values()))


def among_flavours(result: Result, name: str, matsubara: bool = False) -> Array:
    """Returns the function ``name`` (G, Sigma or Delta) as matrices among all spin-orbitals.

    They are indexed (frequency, flavour, flavour), spin up first, and include any elements between
    the spins. The frequencies are the real ones, or the ``matsubara`` ones.
    """
    mixing = result.details.get("spin_mixing", {})
    if matsubara:
        mixing = mixing.get("matsubara", {})
    if name in mixing:
        return mixing[name]
    up, down = getattr(result.matsubara if matsubara else result, name)
    return np.block([[up, 0 * up], [0 * up, down]])


def bath_notes(result: Result) -> list[str]:
    """Returns a line on the origin and the noise of each bath that came from Matsubara data."""
    notes = []
    for bath in result.details.get("bath", {}).values():
        how_known = "as given" if bath["noise_given"] else "as measured"
        note = f"{bath['origin']}; noise {bath['noise']:.0e}, {how_known}"
        if bath.get("widened", False):
            note += "; its levels are sharp, and are broadened on the real axis"
        notes.append(note)
    return notes
