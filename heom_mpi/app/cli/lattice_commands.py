"""The commands transport and bands, which combine a result's Sigma with its lattice."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.app.cli import console
from heom_mpi.app.cli.result_files import inputs_of, load_and_warn, save_figure
from heom_mpi.app.cli.summary import json_text
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats import columns
from heom_mpi.io.formats.wannier_cell import parse_path
from heom_mpi.io.storage.files import require_writable
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.results.bands_figure import BandsFigure
from heom_mpi.results.conductivity.conduction import conduction
from heom_mpi.results.conductivity.transport import carriers_of
from heom_mpi.results.conductivity.transport_figure import transport_figure
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.labels import energy_unit
from heom_mpi.results.momentum import KPath, MomentumResolved, plane
from heom_mpi.results.result import Result, spectral_window

UNITS = {
    "conductivity": "e^2/hbar * a^(2-d)",
    "resistivity": "hbar/e^2 * a^(d-2)",
    "thermopower": "k_B/|e| (86.17 uV/K)",
    "f_sum": "conductivity * energy",
    "f_sum_expected": "conductivity * energy",
}
F_SUM_TOLERANCE = 0.02  # a larger relative violation of the f-sum rule gets a note
PATH_POINTS = 240  # momenta along the path of A(k, omega)
FREQUENCIES = 361  # at each momentum of the path
PLANE_POINTS = 161  # momenta along each side of the Fermi surface's plane
DIGITS = 6  # in the tables of bands


def transport(arguments: Namespace) -> int:
    """Prints the transport coefficients; with -o, draws and tabulates sigma(Omega). Returns 0."""
    result = load_and_warn(arguments.result)
    output = arguments.output
    inputs = inputs_of(result, arguments.result)
    if output is not None:
        require_writable(_table_beside(output), arguments.force, inputs)
    frequencies = _optical_frequencies(result)
    axis = "xyz".index(arguments.direction) if arguments.direction else None
    with errors_in(str(arguments.result)):
        found = conduction(result, frequencies, axis)
    numbers = {name: getattr(found.values, name) for name in UNITS}
    errors = {name: found.error[name] for name in UNITS}
    units = dict(UNITS)
    if found.microohm_cm is not None:
        numbers["microohm_cm"] = numbers["resistivity"] * found.microohm_cm
        errors["microohm_cm"] = errors["resistivity"] * found.microohm_cm
        units["microohm_cm"] = "uOhm cm, the resistivity"
    lines = [
        f"{name:<16}{numbers[name]:<14.6g}+- {errors[name]:<9.1e}{unit}"
        for name, unit in units.items()
    ]
    for note in found.notes:
        console.notice(note)
    if abs(numbers["f_sum"] / numbers["f_sum_expected"] - 1) > F_SUM_TOLERANCE:
        console.notice(
            f"the f-sum rule is off by more than {F_SUM_TOLERANCE:.0%}: "
            "the Drude peak is too narrow for this result"
        )
    if output is not None:
        has_one_energy = "transport_function" in result.details["lattice"]
        carriers = carriers_of(result) if has_one_energy else []
        figure = transport_figure(result, carriers, found.values, found.error["optical"])
        save_figure(figure, output, inputs)
        title = "heom-mpi: optical conductivity, summed over spins"
        table = _table_beside(output)
        columns.write_columns(
            table,
            [title, *lines, *found.notes, *columns.status_notes(result)],
            {"Omega": frequencies, "sigma": found.values.optical},
        )
        lines.append(f"written to {output} and {table}")
    content = {"error": errors, "units": units, "notes": found.notes, "converged": result.converged}
    print(json_text(numbers | content) if arguments.json else "\n".join(lines))
    return 0


def _optical_frequencies(result: Result) -> Array:
    """Returns the frequencies Omega > 0 of the optical conductivity, to twice the spectrum's width.

    An even grid is joined by a logarithmic one, since a Drude peak can be far narrower than T.
    """
    temperature = result.observables["temperature"]
    highest = 2 * np.ptp(spectral_window(result))
    logarithmic = np.geomspace(1e-4 * min(temperature, highest), highest, 250)
    return np.union1d(logarithmic, np.linspace(0, highest, 200)[1:])


def _table_beside(figure: Path, ending: str = "") -> Path:
    """Returns the path of a figure's table: FIG.dat for FIG.png, with ``ending`` after FIG."""
    return figure.parent / f"{figure.stem}{ending}.dat"


def _crystal(result: Result, path: Path) -> Crystal:
    """Returns the crystal of the result in the file ``path``, or refuses one without momenta."""
    with errors_in(str(path)):
        crystal = Crystal.of(result)
        if crystal is None:
            raise InputError(
                "has no momenta; bands needs a square, cubic, t2g or wannier90 lattice, and the "
                "last two from a later release than 0.1.0"
            )
    return crystal


def bands(arguments: Namespace) -> int:
    """Draws and tabulates A(k, omega) along a path, with the bare bands. Returns 0.

    In two or three dimensions it adds the Fermi surface, which is A(k, 0) on a plane.
    """
    result = load_and_warn(arguments.result)
    crystal = _crystal(result, arguments.result)
    output = arguments.output or arguments.result.with_name(f"{arguments.result.stem}-bands.png")
    with errors_in("--weights"):
        resolved = MomentumResolved(result, crystal, crystal.chosen(arguments.weights))
    geometry = Geometry(crystal.model)
    has_fermi_surface = geometry.dimensions > 1
    tables = [_table_beside(output), _table_beside(output, "-bare")]
    if has_fermi_surface:
        tables.append(_table_beside(output, "-fermi"))
    inputs = inputs_of(result, arguments.result)
    for table in tables:
        require_writable(table, arguments.force, inputs)
    with errors_in("--path"):
        corners = parse_path(arguments.path) if arguments.path else crystal.path
        corners = corners or geometry.usual_path()
        if not np.diff([k for _, k in corners], axis=0).any(axis=1).all():
            raise InputError("has the same corner twice in a row")
    lower, upper = arguments.window or spectral_window(result)
    omega = np.linspace(lower, upper, FREQUENCIES)
    eta = (upper - lower) / FREQUENCIES if arguments.broadening is None else arguments.broadening
    if not (-np.inf < lower < upper < np.inf and 0 < eta < np.inf):
        raise InputError("--window needs MIN below MAX, and --broadening must be positive")

    cut = KPath.along(corners, geometry, PATH_POINTS)
    spectrum = resolved.spectrum(cut.k, omega, eta)
    bare = resolved.bare_bands(cut.k)
    figure = BandsFigure(energy_unit(result.details), with_plane=has_fermi_surface)
    figure.draw_path(cut, omega, spectrum, bare)
    path_columns = {"distance": cut.distances} | _numbered("k", cut.k)
    contents = [
        {name: np.repeat(column, len(omega)) for name, column in path_columns.items()}
        | {"omega": np.tile(omega, len(cut.k)), "A": spectrum.T.ravel()},
        path_columns | _numbered("band", bare),
    ]
    if arguments.weights:
        weights = resolved.bare_weights(cut.k)
        figure.draw_weights(cut, bare, weights)
        contents[1] |= _numbered("weight", weights)
    if has_fermi_surface:
        k, coordinates = plane(geometry, PLANE_POINTS)
        surface = resolved.spectrum(k, np.zeros(1), eta)[0]
        bare = resolved.bare_bands(k)
        figure.draw_plane(coordinates, surface, bare, "a" if crystal.model.vectors is None else "Å")
        contents.append(_numbered("k", k) | {"A": surface} | _numbered("band", bare))
    if not result.converged:
        figure.figure.suptitle("NOT CONVERGED")
    save_figure(figure.figure, output, inputs)
    unit = "cell" if crystal.model.parts else "site"
    summed = f"the functions {arguments.weights}" if arguments.weights else "orbitals"
    notes = [
        f"heom-mpi: A(k, omega) per {unit}, summed over spins and {summed}; "
        "k in reciprocal vectors",
        f"peaks have a half-width of at least {eta:.3g}; bare bands have the same filling",
        "corners: " + ", ".join(f"{name} {distance:.6g}" for name, distance in cut.corners),
        *columns.status_notes(result),
    ]
    for table, content in zip(tables, contents, strict=True):
        columns.write_columns(table, notes, content, DIGITS)
    print(f"written to {output}, {', '.join(map(str, tables))}")
    return 0


def _numbered(name: str, values: Array) -> dict[str, Array]:
    """Returns the columns of a matrix by their headings, such as k1, k2 and k3."""
    return {f"{name}{number}": column for number, column in enumerate(values.T, 1)}
