"""Run DCore's loop, and leave Sigma(w) where its spectra look for it."""

import configparser
import io
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from dcore import impurity_solvers
from dcore._dispatcher import GfImFreq
from dcore.dcore import dcore
from dcore.dcore_pre import dcore_pre
from dcore.dmft_core import _load_symm_generators, create_solver_params
from dcore.program_options import create_parser, parse_parameters
from dcore.symmetrizer import pm_symmetrizer
from dcore.tools import make_block_gf, symmetrize

from heom_mpi._types import Array
from heom_mpi.analysis.result import Result, among_flavours
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.clients import weiss_job
from heom_mpi.clients.dcore_solver import NAME, DCoreSolver, solver_keys, spin_blocks
from heom_mpi.config.tables import checked_solver
from heom_mpi.errors import HeomError, InputError, errors_in
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.storage.archive import load
from heom_mpi.storage.files import make_folder, write_atomically

SECTIONS = ["model", "impurity_solver", "control", "post", "post.anacont"]
OF_DCORE = ("name", "basis_rotation")  # keys of [impurity_solver]


def run_dcore(inputs: list[str], ranks: int, notify: Notify) -> list[str]:
    """Returns what the last solve of each shell has missed."""
    solves: list[Path] = []

    class Recorded(DCoreSolver):
        def solve(self, *arguments: Any) -> None:  # type: ignore[override]
            super().solve(*arguments)
            solves.append(weiss_job.RESULT.resolve())

    impurity_solvers.solver_classes[NAME] = Recorded
    folder = Path.cwd()
    try:
        tables = _tables(inputs, notify)
        _keep_a_copy(Path(f"{tables['model']['seedname']}.h5"), notify)
        dcore_pre(inputs)
        dcore(inputs, ranks)
    except (SystemExit, configparser.Error) as error:  # how DCore refuses an input
        raise InputError(f"{inputs[0]}: DCore says: {error}") from None
    finally:
        os.chdir(folder)
    results = [load(path) for path in solves[-tables["model"]["n_inequiv_shells"] :]]
    if not results:
        raise HeomError("DCore has done no iteration; raise max_step in [control]")
    print(f"{NAME}: Sigma(w) is written to {_write_real_axis(results, tables)}")
    return [
        f"shell {n}: {problem}" for n, result in enumerate(results) for problem in result.problems
    ]


def _keep_a_copy(model: Path, notify: Notify) -> None:
    """The model's file is made anew from the input, and may hold the user's own changes."""
    if model.is_file() and not (copy := model.with_name(f"{model.name}.first")).exists():
        shutil.copy(model, copy)
        notify(f"{model} is made anew, except for what [pre] skips; {copy} is as it was")


def _tables(inputs: list[str], notify: Notify) -> dict[str, Any]:
    parser = create_parser(SECTIONS)
    parser.read(inputs)
    parse_parameters(tables := parser.as_dict())
    given = tables["impurity_solver"]
    with errors_in(f"{inputs[0]}: [impurity_solver]"):
        if given["name"] != NAME:
            raise InputError(f"the name is {given['name']}; set name = {NAME}")
        checked_solver(used := solver_keys(_typed(given)))
    names = [key.partition("{")[0] for key in given]
    if others := [name for name in names if name not in (*used, *OF_DCORE)]:
        notify(f"these keys of [impurity_solver] are another solver's: {', '.join(others)}")
    return tables


def _typed(given: dict[str, str]) -> dict[str, Any]:
    """What DCore hands to a solver: the keys that are written as ``name{type}``, and no others."""
    typed: dict[str, Any] = {}
    for key, text in given.items():
        if solver_keys({key: text}):
            raise InputError(f"{key}: DCore would drop it; add its type, as in accuracy{{float}}")
        try:
            entry = create_solver_params({key: text})
        except (AttributeError, TypeError, ValueError):
            raise InputError(f"{key}: DCore cannot read {text!r} as that type") from None
        if key.endswith("{bool}") and solver_keys(entry) and text.lower() not in ("", "true", "1"):
            raise InputError(f"{key}: DCore reads {text!r} as true; an empty value is false")
        typed |= entry
    return typed


def _write_real_axis(results: list[Result], tables: dict[str, Any]) -> Path:
    """As dcore_anacont would: one array for each shell and spin block."""
    mesh, spin_orbit = tables["post.anacont"], tables["model"]["spin_orbit"]
    omega, blocks = np.linspace(mesh["omega_min"], mesh["omega_max"], mesh["Nomega"]), []
    sizes = [result.G.shape[-1] * (1 + spin_orbit) for result in results]
    generators = _load_symm_generators(tables["control"]["symmetry_generators"], spin_orbit, sizes)
    for result, own in zip(results, generators, strict=True):
        sigma = PiecewiseLinear(result.omega, among_flavours(result, "Sigma"))
        blocks += _symmetrised(sigma(np.clip(omega, *result.omega[[0, -1]])), own, tables)
    make_folder(folder := Path(tables["post"]["dir_post"] or "."))
    arrays: dict[str, Any] = {f"data{number}": block for number, block in enumerate(blocks)}
    np.savez(image := io.BytesIO(), omega=omega, **arrays)
    write_atomically(folder / "sigma_w.npz", image.getvalue())
    return folder / "sigma_w.npz"


def _symmetrised(sigma: Array, generators: list[Any], tables: dict[str, Any]) -> list[Array]:
    """The spin blocks, averaged by DCore's own functions as its loop averages Sigma(i w_n).

    They act on each point by itself, so a Matsubara function can carry the real frequencies.
    """
    control, spin_orbit, count = tables["control"], tables["model"]["spin_orbit"], len(sigma)
    names = ["ud"] if spin_orbit else ["up", "down"]
    parts = dict(zip(names, spin_blocks(sigma, len(names)), strict=True))
    structure = {name: np.arange(part.shape[-1]) for name, part in parts.items()}
    function = make_block_gf(GfImFreq, structure, 1.0, count)
    for name, part in parts.items():
        function[name].data[:count] = part
    if control["time_reversal"]:
        orbitals, transverse = sigma.shape[-1] // 2, control["time_reversal_transverse"]
        function = pm_symmetrizer(orbitals, spin_orbit, transverse)(function)
    function = symmetrize(function, generators)
    return [function[name].data[:count] for name in names]
