"""From a ``[bath]`` table that names a file to its hybridization."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats.gamma_table import read_gamma
from heom_mpi.io.formats.matsubara_table import read_matsubara_table
from heom_mpi.io.formats.notices import Notify, about_file
from heom_mpi.io.formats.numeric_table import TableOptions
from heom_mpi.io.formats.real_part import with_real_part
from heom_mpi.io.formats.spectrum_table import positive_table
from heom_mpi.io.formats.triqs_bath import ArchivedBath, ArchiveKeys, read_triqs_bath
from heom_mpi.io.formats.triqs_blocks import BlockChoice
from heom_mpi.io.formats.w2dynamics import is_w2dynamics, read_w2dynamics_bath
from heom_mpi.io.storage.files import is_hdf5, reading_hdf5
from heom_mpi.physics.bath.continuation import constant_in, continued
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.matsubara_data import MatsubaraData
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Hybridization, Source, Tabulated

OF_TABLES = ("columns", "steps", "mirror")
OF_TRIQS = ("blocks", "function")
OF_REAL_AXIS = ("quantity", "outside")


def table_options(table: dict[str, Any]) -> TableOptions:
    """Returns the keys of a ``[bath]`` or ``[lattice]`` that say what its text file means."""
    options = {
        key: table[key]
        for key in ("quantity", "steps", "outside", "mirror", "layout", "spin_order")
        if key in table
    }
    return TableOptions(tuple(table["columns"]) if "columns" in table else None, **options)


def shapes_in_file(
    path: Path, bath: dict[str, Any], temperature: float | None, notify: Notify
) -> list[Hybridization]:
    """Returns the blocks of the Delta in a table or an archive, with the levels that it states."""
    if is_hdf5(path):
        return _from_archive(path, bath, about_file(path, notify))
    _refuse_keys(bath, (*OF_TRIQS, "dataset"), "a table")
    options = table_options(bath)
    whose = bath.get("levels")
    if bath.get("axis", "real") == "real":
        gamma, source = read_gamma(path, options, bath.get("mu", 0.0), notify)
        return by_blocks(gamma, replace(source, whose=whose))
    in_time = bath["axis"] == "time"
    omega, delta, source = read_matsubara_table(path, options, in_time, temperature, notify)
    with errors_in(str(path)):
        data = MatsubaraData.checked(omega, delta, bath.get("noise"), path.name)
        return [_continued(data, replace(source, whose=whose))]


def _continued(data: MatsubaraData, source: Source) -> Hybridization:
    """Returns a bath with these Matsubara values, whose constant becomes a level of the source."""
    constant = constant_in(data)
    decaying = replace(data, delta=data.delta - constant)
    return replace(continued(decaying), source=source.with_constant(constant))


def by_blocks(table: PiecewiseLinear, source: Source | None = None) -> list[Hybridization]:
    """Returns the blocks along a table's diagonal, whose transforms cost less than the whole's."""
    values = table.values if table.values.ndim > 1 else table.values[:, None, None]
    size = values.shape[-1]
    ends = [0, *(end for end in range(1, size + 1) if not values[:, :end, end:].any())]
    parts = (values[:, first:last, first:last] for first, last in pairwise(ends))
    return [Tabulated(PiecewiseLinear(table.nodes, part), source=source) for part in parts]


def _refuse_keys(bath: dict[str, Any], keys: tuple[str, ...], kind: str) -> None:
    """Refuses keys that would have no effect on this kind of file."""
    if given := [key for key in keys if key in bath]:
        raise InputError(f"{given[0]} does not apply to {kind}")


def _from_archive(path: Path, bath: dict[str, Any], notify: Notify) -> list[Hybridization]:
    """Returns the blocks of the Delta in an archive of TRIQS or w2dynamics."""
    _refuse_keys(bath, OF_TABLES, "an archive")
    with reading_hdf5(path) as file, errors_in(str(path)):
        if is_w2dynamics(file):
            unused = (*OF_TRIQS, *OF_REAL_AXIS, "layout", "spin_order")
            _refuse_keys(bath, unused, "a file of w2dynamics")
            is_real = False
            found = read_w2dynamics_bath(file, bath.get("dataset"), notify)
        else:
            is_real = bath.get("axis", "real") == "real"
            keys = ArchiveKeys(
                on_real_axis=is_real,
                dataset=bath.get("dataset"),
                function=bath.get("function"),
                choice=BlockChoice(bath.get("layout"), bath.get("blocks"), bath.get("spin_order")),
            )
            found = read_triqs_bath(file, keys, notify)
    source = Source(
        origin=f"{found.name} in {path.name}",
        has_both_spins=found.has_both_spins,
        levels=found.levels,
        is_whole=found.levels is not None,
        whose=bath.get("levels"),
    )
    with errors_in(f"{path}: {found.name}"):
        if is_real:
            return by_blocks(*_real_gamma(found, source, bath, notify))
        data = MatsubaraData.checked(found.omega, found.delta, bath.get("noise"), source.origin)
        return [_continued(data, source)]


def _real_gamma(
    found: ArchivedBath, source: Source, bath: dict[str, Any], notify: Notify
) -> tuple[PiecewiseLinear, Source]:
    """Returns Gamma = (i/2)(Delta - Delta†), and the source with what Re Delta says."""
    omega = found.omega
    mu = bath.get("mu", 0.0)
    if not omega[0] < mu < omega[-1] and "outside" not in bath:
        raise InputError('the mesh does not cover the Fermi level; set bath.outside = "zero"')
    if bath.get("quantity", "im_delta") != "im_delta":
        raise InputError('an archive holds Delta, so bath.quantity can only be "im_delta"')
    gamma = positive_table(omega, spectral_part(found.delta), "Gamma", "point {}".format, notify)
    if "quantity" in bath:
        return gamma, replace(source, levels=None)
    ends = "outside" in bath
    try:
        return with_real_part(omega, found.delta, gamma, source, notify, mu=mu, ends_at_window=ends)
    except InputError as error:
        raise InputError(
            f'{error}. To use Im Delta alone, with no Gamma outside, set bath.quantity = "im_delta"'
        ) from None
