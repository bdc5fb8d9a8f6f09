"""The commands transport and bands, which print, draw and tabulate what those functions find."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.app.api import lattice
from heom_mpi.app.cli import console
from heom_mpi.app.cli.result_files import inputs_of, load_and_warn, save_figure
from heom_mpi.app.cli.summary import json_text
from heom_mpi.errors import errors_in
from heom_mpi.io.formats import columns
from heom_mpi.io.formats.wannier_cell import parse_numbers
from heom_mpi.io.storage.files import require_writable
from heom_mpi.results.bands_figure import bands_figure
from heom_mpi.results.conductivity.transport_figure import transport_figure
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.labels import energy_unit

DIGITS = 6  # in the tables of bands


def transport(arguments: Namespace) -> int:
    """Prints the transport coefficients; with -o, draws and tabulates sigma(Omega). Returns 0."""
    result = load_and_warn(arguments.result)
    output = arguments.output
    inputs = inputs_of(result, arguments.result)
    if output is not None:
        require_writable(_table_beside(output), arguments.force, inputs)
    cell = _cell(arguments)
    with errors_in(str(arguments.result)):
        found = lattice.transport(
            result, direction=arguments.direction, cell=cell, hall=arguments.hall
        )
    curve = {"Omega": found.pop("frequencies"), "sigma": found.pop("optical")}
    of_curve = found["error"].pop("optical")
    lines = [
        f"{name:<22}{found[name]:<14.6g}+- {found['error'][name]:<9.1e}{unit}"
        for name, unit in found["units"].items()
    ]
    for note in found["notes"]:
        console.notice(note)
    if output is not None:
        figure = transport_figure(
            result, found["conductivity"], curve["Omega"], curve["sigma"], of_curve
        )
        save_figure(figure, output, inputs)
        title = "heom-mpi: optical conductivity, summed over spins"
        table = _table_beside(output)
        notes = [title, *lines, *found["notes"], *columns.status_notes(result)]
        columns.write_columns(table, notes, curve)
        lines.append(f"written to {output} and {table}")
    print(json_text(found) if arguments.json else "\n".join(lines))
    return 0


def _cell(arguments: Namespace) -> list[float] | None:
    """Returns the numbers of --cell, which may be words of their own or stand in one text."""
    with errors_in("--cell"):
        return arguments.cell and parse_numbers(" ".join(arguments.cell), 9)


def _table_beside(figure: Path, ending: str = "") -> Path:
    """Returns the path of a figure's table: FIG.dat for FIG.png, with ``ending`` after FIG."""
    return figure.parent / f"{figure.stem}{ending}.dat"


def bands(arguments: Namespace) -> int:
    """Draws and tabulates A(k, omega) along a path, with the bare bands. Returns 0.

    In two or three dimensions it adds the Fermi surface, which is A(k, 0) on a plane.
    """
    result = load_and_warn(arguments.result)
    output = arguments.output or arguments.result.with_name(f"{arguments.result.stem}-bands.png")
    keys = {name: getattr(arguments, name) for name in ("path", "window", "broadening", "weights")}
    cell = _cell(arguments)
    with errors_in(str(arguments.result)):
        found = lattice.bands(result, cell=cell, **keys)
    contents = _bands_tables(found, bool(arguments.weights))
    tables = {_table_beside(output, ending): content for ending, content in contents.items()}
    inputs = inputs_of(result, arguments.result)
    for table in tables:
        require_writable(table, arguments.force, inputs)
    figure = bands_figure(found, energy_unit(result.details), bool(arguments.weights))
    if not result.converged:
        figure.suptitle("NOT CONVERGED")
    save_figure(figure, output, inputs)
    crystal = Crystal.of(result)
    unit = "cell" if crystal and crystal.model.parts else "site"
    summed = f"the functions {arguments.weights}" if arguments.weights else "orbitals"
    notes = [
        f"heom-mpi: A(k, omega) per {unit}, summed over spins and {summed}; "
        "k in reciprocal vectors",
        f"peaks have a half-width of at least {found['broadening']:.3g}; "
        "bare bands have the same filling",
        "corners: " + ", ".join(f"{name} {distance:.6g}" for name, distance in found["corners"]),
        *columns.status_notes(result),
    ]
    for table, content in tables.items():
        columns.write_columns(table, notes, content, DIGITS)
    print(f"written to {output}, {', '.join(map(str, tables))}")
    return 0


def _bands_tables(found: dict[str, Any], with_weights: bool) -> dict[str, dict[str, Array]]:
    """Returns the columns of each table of bands, by the ending of its name."""
    omega = found["omega"]
    path = {"distance": found["distance"]} | _numbered("k", found["k"])
    tables = {
        "": {name: np.repeat(column, len(omega)) for name, column in path.items()}
        | {"omega": np.tile(omega, len(found["k"])), "A": found["A"].ravel()},
        "-bare": path | _numbered("band", found["bare"]),
    }
    if with_weights:
        tables["-bare"] |= _numbered("weight", found["weights"])
    if surface := found.get("fermi_surface"):
        spectrum = {"A": surface["A"].ravel()}
        tables["-fermi"] = (
            _numbered("k", surface["k"]) | spectrum | _numbered("band", surface["bare"])
        )
    return tables


def _numbered(name: str, values: Array) -> dict[str, Array]:
    """Returns the entries of the last axis as columns, with headings such as k1, k2 and k3."""
    flat = values.reshape(-1, values.shape[-1])
    return {f"{name}{number}": column for number, column in enumerate(flat.T, 1)}
