"""Results as columns of text."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.dynamics.measurement import STANDARD
from heom_mpi.io.storage.files import write_atomically
from heom_mpi.results.result import Matsubara, Result, among_flavours, bath_notes

CONVENTIONS = (
    "G = 1 / (z + mu - level - Delta - Sigma); Sigma includes the Hartree term.",
    "A = -Im G / pi integrates to 1 per spin and orbital; Gamma = -Im Delta.",
    "Energies are in the config's unit. Columns are named function_spin_orbital_orbital.",
)


def write_columns(
    path: Path, notes: Sequence[str], columns: dict[str, Array], digits: int = 12
) -> None:
    """Writes named columns of numbers, below comment lines with the notes and the names."""
    text = io.StringIO()
    header = "\n".join([*notes, " ".join(columns)])
    np.savetxt(text, np.column_stack(list(columns.values())), fmt=f"% .{digits}e", header=header)
    write_atomically(path, text.getvalue().encode())


def status_notes(result: Result) -> list[str]:
    """Returns the lines for a table's header: T and mu, the baths' notes, and any problems."""
    numbers = ", ".join(f"{key} = {result.observables[key]:.10g}" for key in ("temperature", "mu"))
    baths = (f"bath: {note}" for note in bath_notes(result))
    return [numbers, *baths, *(f"NOT CONVERGED: {problem}" for problem in result.problems)]


def fermi_level(result: Result) -> float:
    """Returns the baths' mean mu. The Matsubara functions are those at z = mu + i w_n."""
    if "fermi_level" in result.details:
        return float(result.details["fermi_level"])
    # An older result has it only as the real part of the Matsubara points that were solved.
    solved = np.hstack([0, *(own["z"] for own in result.details.get("points", {}).values())])
    return float(solved[np.argmax(solved.imag)].real)


def export_text(result: Result, path: Path, matsubara: bool) -> None:
    """Writes G, Sigma and Delta, with a row for each real or each Matsubara frequency.

    Elements off the diagonal are left out if they vanish, and those between the spins come last.
    """
    source: Result | Matsubara = result.matsubara if matsubara else result
    columns = {"omega": source.omega}
    between_spins: dict[str, Array] = {}
    for name in ("G", "Sigma", "Delta"):
        for spin, row, column in np.ndindex(2, *source.G.shape[2:]):
            values = getattr(source, name)[spin, :, row, column]
            if row == column or source.G[spin, :, row, column].any():
                label = f"{name}_{('up', 'dn')[spin]}_{row}_{column}"
                columns |= {f"Re{label}": values.real, f"Im{label}": values.imag}
        if "spin_mixing" in result.details:
            between_spins |= _between_spins(name, among_flavours(result, name, matsubara))
    if matsubara:
        origin = f"{fermi_level(result):.10g} + " if fermi_level(result) else ""
        axis = f"z = {origin}i omega, with omega = (2n + 1) pi T"
    else:
        axis = "retarded functions at z = omega + i0"
    notes = [f"heom-mpi: {axis}", *CONVENTIONS, *status_notes(result)]
    write_columns(path, notes, columns | between_spins)


def export_dynamics(result: Result, path: Path) -> None:
    """Writes the occupations, double occupancies and currents, with a row for each time."""
    dynamics = result.dynamics
    columns = {"time": dynamics["time"]}
    for name in STANDARD:
        for index in np.ndindex(dynamics[name].shape[1:]):
            spin = [("up", "dn")[index[0]]] if name == "occupations" else []
            label = "_".join([name, *spin, str(index[-1])])
            for end in ("", "_error"):
                columns[label + end] = dynamics[name + end][:, *index]
    notes = [
        "heom-mpi: dynamics. Orbitals and baths count from 0; currents flow into the impurity."
    ]
    write_columns(path, [*notes, *status_notes(result)], columns)


def _between_spins(name: str, matrices: Array) -> dict[str, Array]:
    """Returns the columns of a function's elements that join the two spins and do not vanish."""
    orbitals = matrices.shape[-1] // 2
    columns: dict[str, Array] = {}
    for row, column in np.ndindex(matrices.shape[1:]):
        values = matrices[:, row, column]
        if (row < orbitals) != (column < orbitals) and values.any():
            spins = "updn" if row < orbitals else "dnup"
            label = f"{name}_{spins}_{row % orbitals}_{column % orbitals}"
            columns |= {f"Re{label}": values.real, f"Im{label}": values.imag}
    return columns
