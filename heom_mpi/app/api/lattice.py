"""What follows from a result's Sigma and its lattice: transport, and the bands."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array
from heom_mpi.app.api.checked_input import checked_array, checked_grid
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config import schema
from heom_mpi.io.formats.wannier_cell import checked_cell, parse_path
from heom_mpi.io.storage.archive import load
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.results.conductivity.carriers import has_own_bands
from heom_mpi.results.conductivity.conduction import Conduction
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.momentum import KPath, MomentumResolved, plane
from heom_mpi.results.result import Result, spectral_window

UNITS = {
    "conductivity": "e^2/hbar * a^(2-d)",
    "resistivity": "hbar/e^2 * a^(d-2)",
    "thermopower": "k_B/|e| (86.17 uV/K)",
    "thermal_conductivity": "k_B/hbar * energy * a^(2-d)",
    "hall": "volume of a site / |e|",
    "f_sum": "conductivity * energy",
    "f_sum_expected": "conductivity * energy",
    "microohm_cm": "uOhm cm, the resistivity",
    "cm3_per_coulomb": "cm^3/C, the Hall coefficient",
}
CUBIC_ANGSTROM = 6.241509e-6  # over |e|, in cm^3/C
F_SUM_TOLERANCE = 0.02  # a larger relative violation of the f-sum rule gets a note
MOST_PHOTONS = 10_000
PATH_POINTS = 240  # momenta along the path of A(k, omega)
FREQUENCIES = 361  # at each momentum of the path
PLANE_POINTS = 161  # momenta along each side of the Fermi surface's plane


def transport(
    result: Result | str | PathLike[str],
    *,
    direction: str | None = None,
    cell: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    hall: bool = False,
) -> dict[str, Any]:
    """Compute a lattice's static transport and its optical conductivity, with their errors.

    Parameters
    ----------
    result : Result, str or path
        The result of a lattice, or its file.
    direction : {"x", "y", "z"}, optional
        The Cartesian axis of the current; by default the first along which electrons move.
    cell : array_like, optional
        The lattice vectors in Å, as the rows of a matrix; or the three edges of a box, or one of a
        cube. They replace any that the result has.
    frequencies : array_like, optional
        The positive, ascending frequencies of the optical conductivity, in place of a grid for the
        whole spectrum. An empty list leaves out the optics, which take most of the time.
    hall : bool, optional
        Gives the Hall coefficient also where hopping mixes the bands, which takes several times as
        long. A result whose run has asked for it gets it anyway.

    Returns
    -------
    dict
        What ``heom-mpi transport --json`` prints: ``conductivity``, ``resistivity``,
        ``thermopower``, ``thermal_conductivity``, any ``hall``, and the f-sum, with their ``error``
        and ``units`` by name, the ``notes``, and whether the run ``converged``. Besides,
        ``optical`` is the conductivity at the ``frequencies``.

    Examples
    --------
    >>> model = {"U": 4.0, "temperature": 0.5, "filling": 0.2}
    >>> result = hm.run({"model": model, "lattice": {"kind": "square"}})
    >>> found = hm.transport(result, frequencies=[])
    >>> print(f"{found['hall']:.0f}", found["error"]["resistivity"] < found["resistivity"] / 10)
    -6 True
    """
    result = _loaded(result)
    with errors_in("direction"):
        axis = None if direction is None else "xyz".index(schema.choice(*"xyz")(direction))
    with_hall = bool(hall) or "hall" in result.observables or has_own_bands(result)
    found = Conduction(result, axis, _vectors(result, cell), with_hall)
    values: dict[str, Any] = dict(found.values)
    errors: dict[str, Any] = dict(found.error)
    notes = found.notes
    if frequencies is None or checked_array("frequencies", frequencies, float).size:
        photons = checked_grid("frequencies", frequencies, 1 / schema.LARGEST, MOST_PHOTONS)
        values["frequencies"] = _optical_frequencies(result) if photons is None else photons
        optics, of_optics = found.optics(values["frequencies"])
        if photons is not None:  # they need not span the spectrum
            del optics["f_sum"], of_optics["f_sum"]
        elif abs(optics["f_sum"] / optics["f_sum_expected"] - 1) > F_SUM_TOLERANCE:
            notes.append(
                f"the f-sum rule is off by more than {F_SUM_TOLERANCE:.0%}: "
                "the Drude peak is too narrow for this result"
            )
        values |= optics
        errors |= of_optics
    if found.crystal and found.crystal.model.vectors is not None:
        geometry = Geometry(found.crystal.model)
        for numbers in (values, errors):
            numbers["microohm_cm"] = numbers["resistivity"] * geometry.microohm_cm
            if "hall" in numbers:
                numbers["cm3_per_coulomb"] = numbers["hall"] * geometry.volume * CUBIC_ANGSTROM
    units = {name: unit for name, unit in UNITS.items() if name in values}
    return values | {"error": errors, "units": units, "notes": notes, "converged": result.converged}


def bands(
    result: Result | str | PathLike[str],
    *,
    path: str | None = None,
    window: tuple[float, float] | None = None,
    broadening: float | None = None,
    weights: Sequence[int] | None = None,
    cell: ArrayLike | None = None,
) -> dict[str, Any]:
    """Compute A(k, omega) along a path through the zone, the Fermi surface, and the bare bands.

    Parameters
    ----------
    result : Result, str or path
        The result of a lattice with momenta, or its file.
    path : str, optional
        The corners, such as ``"G 0 0 0, X 1/2 0 0"``, in reciprocal lattice vectors.
    window : pair of float, optional
        The lowest and the highest frequency; by default the whole spectrum.
    broadening : float, optional
        The least half-width of a peak; by default one step in the frequency.
    weights : list of int, optional
        Only these Wannier functions, counted from 1.
    cell : array_like, optional
        The lattice vectors, as for ``transport``.

    Returns
    -------
    dict
        ``A`` is indexed (k, omega), and summed over spins and orbitals. ``k`` is in reciprocal
        lattice vectors, at the ``distance`` along the path; ``corners`` has their names and
        distances. The ``bare`` bands (k, band) have the same filling, and ``weights`` is the share
        of the chosen functions in them. Except for a chain, ``fermi_surface`` has ``k``, ``A`` at
        omega = 0 and ``bare`` on a square grid, with the Cartesian ``coordinates`` along a side.
        ``broadening`` is the one that was used, and lengths are in ``length_unit``.

    Examples
    --------
    >>> result = hm.run({"model": {"U": 4.0, "temperature": 0.5}, "lattice": {"kind": "square"}})
    >>> found = hm.bands(result, path="G 0 0 0, M 1/2 1/2 0")
    >>> print(found["A"].shape == (len(found["k"]), len(found["omega"])), found["bare"][0].round(2))
    True [-4.]
    """
    result = _loaded(result)
    crystal = Crystal.of(result, _vectors(result, cell))
    if crystal is None:
        raise InputError(
            "has no momenta; bands needs a square, cubic, t2g or wannier90 lattice, and the last "
            "two from a later release than 0.1.0"
        )
    geometry = Geometry(crystal.model)
    with errors_in("weights"):
        numbers = None if weights is None else schema.several(schema.whole(-1000, 1000))(weights)
        resolved = MomentumResolved(result, crystal, crystal.chosen(numbers))
    with errors_in("path"):
        corners = crystal.path if path is None else parse_path(schema.text(path))
        corners = corners or geometry.usual_path()
        if not np.diff([k for _, k in corners], axis=0).any(axis=1).all():
            raise InputError("has the same corner twice in a row")
    ends = checked_array("window", spectral_window(result) if window is None else window, float)
    if ends.shape != (2,) or not -schema.LARGEST < ends[0] < ends[1] < schema.LARGEST:
        raise InputError("window: needs MIN below MAX")
    with errors_in("broadening"):
        eta = np.ptp(ends) / FREQUENCIES if broadening is None else schema.POSITIVE(broadening)

    omega = np.linspace(ends[0], ends[1], FREQUENCIES)
    cut = KPath.along(corners, geometry, PATH_POINTS)
    found = {
        "k": cut.k,
        "distance": cut.distances,
        "corners": cut.corners,
        "omega": omega,
        "A": resolved.spectrum(cut.k, omega, eta).T,
        "bare": resolved.bare_bands(cut.k),
        "weights": resolved.bare_weights(cut.k),
        "broadening": eta,
        "length_unit": "a" if crystal.model.vectors is None else "Å",
    }
    if geometry.dimensions > 1:
        k, coordinates = plane(geometry, PLANE_POINTS)
        shape = (PLANE_POINTS, PLANE_POINTS)
        found["fermi_surface"] = {
            "coordinates": coordinates,
            "k": k.reshape(*shape, -1),
            "A": resolved.spectrum(k, np.zeros(1), eta).reshape(shape),
            "bare": resolved.bare_bands(k).reshape(*shape, -1),
        }
    return found


def _loaded(result: Result | str | PathLike[str]) -> Result:
    """Returns a result as it is, or from its file."""
    if not isinstance(result, Result | str | PathLike):
        raise InputError(f"result must be a Result or a file's name, not {type(result).__name__}")
    return result if isinstance(result, Result) else load(result)


def _vectors(result: Result, cell: ArrayLike | None) -> Array | None:
    """Returns the lattice vectors as rows, from nine numbers or from the edges of a box."""
    if cell is None:
        return None
    numbers = checked_array("cell", cell, float).ravel()
    has_momenta = Crystal.of(result) is not None
    with errors_in("cell"):
        if not has_momenta:
            raise InputError("this result's lattice has no momenta, and so no lattice vectors")
        if len(numbers) in (1, 3):
            numbers = np.diag(np.resize([schema.POSITIVE(edge) for edge in numbers], 3)).ravel()
        return checked_cell(schema.several(schema.number())(numbers))


def _optical_frequencies(result: Result) -> Array:
    """Returns the frequencies Omega > 0 of the optical conductivity, to twice the spectrum's width.

    An even grid is joined by a logarithmic one, since a Drude peak can be far narrower than T.
    """
    temperature = result.observables["temperature"]
    highest = 2 * np.ptp(spectral_window(result))
    logarithmic = np.geomspace(1e-4 * min(temperature, highest), highest, 250)
    return np.union1d(logarithmic, np.linspace(0, highest, 200)[1:])
