"""Run DCore's loop, and leave Sigma(w) where its spectra look for it."""

import configparser
import difflib
import filecmp
import io
import itertools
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
from heom_mpi.app.clients import weiss_job
from heom_mpi.app.clients.dcore_solver import NAME, DCoreSolver, solver_keys, spin_blocks
from heom_mpi.errors import HeomError, InputError, errors_in
from heom_mpi.io.config.consistency import checked_solver
from heom_mpi.io.config.schema import SCHEMA
from heom_mpi.io.formats.even_mesh import on_even_mesh
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.storage.archive import load
from heom_mpi.io.storage.files import make_folder, require_no_input, write_atomically
from heom_mpi.results.result import Result, among_flavours

SECTIONS = ["model", "impurity_solver", "control", "post", "post.anacont"]  # those that we read
DCORE_OWN_KEYS = ("name", "basis_rotation")  # in [impurity_solver]
NEAR_MISS = 0.7  # difflib's likeness to one of our keys; those of DCore's own solvers reach 0.63


def run_dcore(inputs: list[str], ranks: int, notify: Notify) -> list[str]:
    """Runs dcore_pre and dcore on these input files, and writes Sigma(w) for dcore_spectrum.

    Returns the targets that each shell's last solve has missed, in words.
    """
    result_files: list[Path] = []

    class RecordingSolver(DCoreSolver):
        """The solver, which notes where each solve has left its result, for the next one."""

        def solve(self, *arguments: Any) -> None:  # type: ignore[override]
            if len(result_files) >= shells:  # DCore takes the shells in turn
                self.start = str(result_files[-shells])
            super().solve(*arguments)
            result_files.append(weiss_job.RESULT.resolve())

    impurity_solvers.solver_classes[NAME] = RecordingSolver
    folder = Path.cwd()
    try:
        tables = _read_input(inputs, notify)
        shells = tables["model"]["n_inequiv_shells"]
        require_no_input(_sigma_file(tables), map(Path, inputs))
        _keep_a_copy(Path(f"{tables['model']['seedname']}.h5"), notify)
        dcore_pre(inputs)
        dcore(inputs, ranks)
    except (SystemExit, configparser.Error) as error:  # how DCore refuses an input
        raise InputError(f"{inputs[0]}: DCore says: {error}") from None
    finally:
        os.chdir(folder)
    results = [load(path) for path in result_files[-shells:]]  # of the last iteration
    if not results:
        raise HeomError("DCore has done no iteration; raise max_step in [control]")
    problems = [
        f"shell {n}: {problem}" for n, result in enumerate(results) for problem in result.problems
    ]
    _write_real_axis(results, problems, tables)
    print(f"{NAME}: Sigma(w) is written to {_sigma_file(tables)}")
    return problems


def _keep_a_copy(model: Path, notify: Notify) -> None:
    """Copies the model's file to NAME.first, NAME.2, NAME.3 and so on, unless one is the same.

    DCore makes that file anew from its input, and it may hold the user's own changes.
    """
    if not model.is_file():
        return
    for ending in itertools.chain(["first"], itertools.count(2)):
        copy = model.with_name(f"{model.name}.{ending}")
        if not os.path.lexists(copy):
            shutil.copy(model, copy)
        # A link to the file would change with it.
        if copy.is_file() and not copy.samefile(model) and filecmp.cmp(model, copy, shallow=False):
            notify(f"{model} is made anew, except for what [pre] skips; {copy} is as it was")
            return


def _read_input(inputs: list[str], notify: Notify) -> dict[str, Any]:
    """Returns DCore's input by section, after checking the keys of [impurity_solver].

    Another solver's keys are ignored with a note, but one that nearly spells ours is refused.
    """
    parser = create_parser(SECTIONS)
    parser.read(inputs)
    tables = parser.as_dict()
    parse_parameters(tables)
    given = tables["impurity_solver"]
    with errors_in(f"{inputs[0]}: [impurity_solver]"):
        if given["name"] != NAME:
            raise InputError(f"the name is {given['name']}; set name = {NAME}")
        used = solver_keys(_typed_keys(given))
        checked_solver(used)
        names = [key.partition("{")[0] for key in given]
        others = [name for name in names if name not in (*used, *DCORE_OWN_KEYS)]
        for name in others:
            meant = difflib.get_close_matches(name.lower(), SCHEMA["solver"], 1, NEAR_MISS)
            if meant:
                raise InputError(f"{name}: unknown key; did you mean {meant[0]}?")
    if others:
        notify(f"these keys of [impurity_solver] are another solver's: {', '.join(others)}")
    return tables


def _typed_keys(given: dict[str, str]) -> dict[str, Any]:
    """Returns what DCore hands to a solver: the keys that are written as ``name{type}``.

    It refuses a key of ours that DCore would drop or misread.
    """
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


def _sigma_file(tables: dict[str, Any]) -> Path:
    """Returns the file in which dcore_spectrum looks for Sigma(w)."""
    return Path(tables["post"]["dir_post"] or ".") / "sigma_w.npz"


def _write_real_axis(results: list[Result], problems: list[str], tables: dict[str, Any]) -> None:
    """Writes one array for each shell and spin block, as dcore_anacont would, and the verdict."""
    mesh = tables["post.anacont"]
    omega = np.linspace(mesh["omega_min"], mesh["omega_max"], mesh["Nomega"])
    spin_orbit = tables["model"]["spin_orbit"]
    spins_per_block = 2 if spin_orbit else 1
    sizes = [result.G.shape[-1] * spins_per_block for result in results]
    generators = _load_symm_generators(tables["control"]["symmetry_generators"], spin_orbit, sizes)
    blocks = []
    for result, shell_generators in zip(results, generators, strict=True):
        sigma = on_even_mesh(result.omega, among_flavours(result, "Sigma"), omega)
        blocks += _symmetrised(sigma, shell_generators, tables)
    arrays: dict[str, Any] = {f"data{number}": block for number, block in enumerate(blocks)}
    arrays |= {"converged": not problems, "problems": np.array(problems, dtype=str)}
    image = io.BytesIO()
    np.savez(image, omega=omega, **arrays)
    make_folder(_sigma_file(tables).parent)
    write_atomically(_sigma_file(tables), image.getvalue())


def _symmetrised(sigma: Array, generators: list[Any], tables: dict[str, Any]) -> list[Array]:
    """Returns the spin blocks of Sigma(w), symmetrised as DCore's loop does for Sigma(i w_n).

    ``generators`` are those of the shell's symmetry group. DCore's functions act on each frequency
    by itself, so one of its Matsubara functions can carry the values at real frequencies.
    """
    control = tables["control"]
    spin_orbit = tables["model"]["spin_orbit"]
    count = len(sigma)
    names = ["ud"] if spin_orbit else ["up", "down"]
    parts = dict(zip(names, spin_blocks(sigma, len(names)), strict=True))
    structure = {name: np.arange(part.shape[-1]) for name, part in parts.items()}
    function = make_block_gf(GfImFreq, structure, 1.0, count)
    for name, part in parts.items():
        function[name].data[:count] = part
    if control["time_reversal"]:
        orbitals = sigma.shape[-1] // 2
        transverse = control["time_reversal_transverse"]
        function = pm_symmetrizer(orbitals, spin_orbit, transverse)(function)
    function = symmetrize(function, generators)
    return [function[name].data[:count] for name in names]
