"""The result file. A running job's file also holds its checkpoint."""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from heom_mpi.errors import InputError
from heom_mpi.heom.dynamics.measurement import STANDARD
from heom_mpi.io.storage.files import reading_hdf5, write_hdf5
from heom_mpi.io.storage.integrity import add_checksum, checked_value
from heom_mpi.results.result import Matsubara, Result

FORMAT_VERSION = 1
FUNCTIONS = ("omega", "G", "Sigma", "Delta")
TABLES = ("observables", "error", "checks", "history", "response")
JSON_TEXTS = ("config", "physics", "inputs")
# Every release has written these, and the commands count on them.
REQUIRED = {
    "observables": ("temperature", "mu", "filling", "double_occupancy"),
    "error": ("A", "G", "double_occupancy"),
    "history": ("iteration", "residual", "error"),
}
FLETCHER_FROM = 64  # elements; smaller arrays are not worth a chunk index

Tree = Mapping[str, Any]


def write_tree(group: h5py.Group, tree: Tree) -> None:
    """Writes dictionaries as groups, and all else as datasets with a checksum."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            write_tree(group.create_group(name), value)
        else:
            _write_dataset(group, name, value)


def _write_dataset(group: h5py.Group, name: str, value: Any) -> None:
    """Writes a number, a text or an array of those, with its checksum.

    A checkpoint has some 70 small datasets, which take twice as long with ``create_dataset``.
    """
    if isinstance(value, str):
        value = value.encode("utf-8", "replace").decode()
    array = np.asarray(value, order="C")
    if array.dtype.kind in "UO":
        array = np.array(array.tolist(), dtype=h5py.string_dtype())
    properties = _properties(array.dtype, array.shape, name.isascii())
    dataset = h5py.h5d.create(group.id, name.encode(), **properties)
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, array)
    add_checksum(dataset, array)


@lru_cache(maxsize=64)
def _properties(dtype: np.dtype, shape: tuple[int, ...], has_ascii_name: bool) -> dict[str, Any]:
    """Returns the arguments with which HDF5 creates a dataset of this type and shape."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_obj_track_times(False)
    if dtype.kind != "O" and math.prod(shape) >= FLETCHER_FROM:
        layout.set_chunk(shape)
        layout.set_fletcher32()  # any reader of HDF5 verifies this checksum
    link = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    link.set_create_intermediate_group(True)
    link.set_char_encoding(h5py.h5t.CSET_ASCII if has_ascii_name else h5py.h5t.CSET_UTF8)
    return {
        "tid": h5py.h5t.py_create(dtype, logical=True),
        "space": h5py.h5s.create_simple(shape),
        "dcpl": layout,
        "lcpl": link,
    }


def read_tree(group: h5py.Group) -> dict[str, Any]:
    """Returns a group as nested dictionaries of checked values."""
    tree = {}
    for name, item in group.items():
        if item is None or not isinstance(name, str):
            raise KeyError(name)
        if isinstance(item, h5py.Group):
            tree[name] = read_tree(item)
        elif isinstance(item, h5py.Dataset):
            tree[name] = checked_value(item)
    return tree


def result_tree(result: Result) -> dict[str, Any]:
    """Returns a result as the nested dictionaries of a file's group ``/result``."""
    tree = {name: getattr(result, name) for name in (*FUNCTIONS, *TABLES)}
    tree["matsubara"] = {name: getattr(result.matsubara, name) for name in FUNCTIONS}
    if result.dynamics:
        tree["dynamics"] = result.dynamics
    tree["problems"] = np.array(result.problems, dtype=object)
    if len(result.sites) > 1:
        trees = (result_tree(site) | {"details": site.details} for site in result.sites)
        tree["sites"] = {str(number): own for number, own in enumerate(trees, 1)}
    elif "cell" in result.details:
        tree["sites"] = {"1": tree | {"details": {}}}
    return tree


def write_archive(path: Path, result: Result | None, others: Tree) -> None:
    """Writes a result file whole. A job that has not solved anything yet has no ``result``.

    ``others`` are further top-level groups, such as the config and the checkpoint.
    """

    def fill(file: h5py.File) -> None:
        file.attrs["format_version"] = FORMAT_VERSION
        if result is not None:
            write_tree(file, {"result": result_tree(result)})
            for group in (file["result"], *file["result"].get("sites", {}).values()):
                group.attrs["converged"] = result.converged
        write_tree(file, {**(result.details if result else {}), **others})

    write_hdf5(path, fill)


def read_archive(path: Path, only: tuple[str, ...] | None = None) -> dict[str, Any]:
    """Returns the file as nested dictionaries, or ``only`` some of its top-level groups."""
    with reading_hdf5(path) as file:
        if "format_version" not in file.attrs:
            raise InputError(f"{path}: is not a heom-mpi result")
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: has format version {version}, but this heom-mpi reads up to version "
                f"{FORMAT_VERSION}; install a newer release"
            )
        tree = read_tree(
            file if only is None else {name: file[name] for name in only if name in file}
        )
        for name in JSON_TEXTS:
            json.loads(tree.get(name, "{}"))  # an older file's text has no checksum
        return tree


def load(path: str | PathLike[str]) -> Result:
    """Read a result file, finished or still being written.

    Parameters
    ----------
    path : str or path
        A file of ``heom-mpi run`` or of ``save``, from this or any earlier release.

    Returns
    -------
    Result
        That of a running job is marked as not converged.

    Examples
    --------
    >>> result = hm.solve_impurity(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 2.0), 0.5)
    >>> hm.save(result, "stored.h5")
    >>> np.array_equal(hm.load("stored.h5").G, result.G)
    True
    """
    file = _file_named(path)
    return result_in(read_archive(file), file)


def _file_named(path: object) -> Path:
    """Returns a user's argument as a path, and refuses one that cannot name a file."""
    if not isinstance(path, str | PathLike) or not Path(path).name or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r:.60}")
    return Path(path)


def result_in(details: dict[str, Any], path: Path) -> Result:
    """Returns the result in a file that ``read_archive`` has read; refuses a file without one."""
    if "sweep" in details:
        raise InputError(f"{path}: holds a whole sweep; its points are the files beside it")
    if "result" not in details:
        raise InputError(f"{path}: the job has not finished its first solve yet")
    others = {key: value for key, value in details.items() if key not in ("result", "checkpoint")}
    try:
        return _result_of(details["result"], others)
    except KeyError as missing:
        raise InputError(f"{path}: is damaged: {missing} is missing") from None
    except ValueError as error:
        raise InputError(f"{path}: is damaged: {error}") from None


def _require_whole(tree: dict[str, Any], details: dict[str, Any]) -> None:
    """Raises if a result's parts do not fit together. Most of an older file has no checksum."""
    needed = [(tree[table], names) for table, names in REQUIRED.items()]
    if "timing" in details:
        needed.append((details["timing"], ("seconds", "peak_memory")))
        needed.append((details["hierarchy"], ("unknowns",)))
    for table, names in needed:
        if lacking := [name for name in names if name not in table]:
            raise KeyError(lacking[0])
    for axis in (tree, tree["matsubara"]):
        shapes = {np.shape(axis[name])[:2] for name in ("G", "Sigma", "Delta")}
        if shapes != {(2, np.size(axis["omega"]))} or not (np.diff(axis["omega"]) > 0).all():
            raise ValueError("its functions do not fit their frequencies")
    if dynamics := tree.get("dynamics"):
        curves = (dynamics[name + end] for name in STANDARD for end in ("", "_error"))
        if {np.shape(curve)[:1] for curve in curves} != {np.shape(dynamics["time"])}:
            raise ValueError("its dynamics do not fit their times")


def _result_of(tree: dict[str, Any], details: dict[str, Any]) -> Result:
    """Returns the result of a group ``/result``, with those of its sites if it has several."""
    _require_whole(tree, details)
    trees = [tree["sites"][str(number + 1)] for number in range(len(tree.get("sites", ())))]
    sites = tuple(_result_of(site, site["details"]) for site in trees)
    return Result(
        **{name: tree[name] for name in (*FUNCTIONS, *TABLES)},
        matsubara=Matsubara(**{name: tree["matsubara"][name] for name in FUNCTIONS}),
        problems=tuple(tree["problems"]),
        dynamics=tree.get("dynamics", {}),
        details=details,
        _sites=sites if len(sites) > 1 else (),
    )


def save(result: Result, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result in the format of ``heom-mpi run``.

    Parameters
    ----------
    result : Result
        What to write.
    path : str or path
        The HDF5 file. It appears whole, or not at all.
    overwrite : bool
        Whether an existing file may be replaced.

    Examples
    --------
    >>> result = hm.solve_impurity(hm.hubbard(2.0), hm.Bath.lorentzian(0.3, 2.0), 0.5)
    >>> hm.save(result, "impurity.h5", overwrite=True)
    """
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result, not {type(result).__name__}")
    file = _file_named(path)
    if file.exists() and not overwrite:
        raise InputError(f"{path}: exists; pass overwrite=True to replace it")
    write_archive(file, result, {})
