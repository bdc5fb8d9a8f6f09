"""The commands that come before a run: example, check and doctor."""

import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterable
from importlib import resources as package_files
from importlib.resources.abc import Traversable
from pathlib import Path

from heom_mpi._version import __version__
from heom_mpi.app.batch.sweep import Sweep
from heom_mpi.app.cli import console
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.impurity.memory import USABLE_MEMORY, Machine, TooLarge
from heom_mpi.io.config import schema
from heom_mpi.io.config.sizing import largest_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.formats.wannier import hr_text
from heom_mpi.linalg import compiled
from heom_mpi.linalg.krylov.backend import load_backend
from heom_mpi.parallel import resources, world
from heom_mpi.physics.lattice import layered


def example(arguments: Namespace) -> int:
    """Prints a shipped config or Wannier file; without a name, a config and a list. Returns 0."""
    files = sorted(package_files.files("heom_mpi.examples").iterdir(), key=lambda file: file.name)
    configs = {Path(f.name).stem: f.read_text("utf-8") for f in files if f.name.endswith(".toml")}
    if arguments.name is None:
        print(configs["bethe"])
        # The list is made of comments, so that the output is a working config all the same.
        print("# heom-mpi example NAME prints any of these:")
        for name, text in configs.items():
            title = text.splitlines()[0].removeprefix("# ")
            print(f"#   {name:<17}{title}")
        return 0
    name = arguments.name.lower().removesuffix(".toml")
    known = configs | _wannier_files(files)
    if name not in known:
        raise InputError(f"there is no example {name!r}; {schema.suggestion(name, list(known))}")
    print(known[name], end="")
    return 0


def _wannier_files(shipped: Iterable[Traversable]) -> dict[str, str]:
    """Returns the text of each Wannier file that the examples and the tutorial read, by name."""
    texts = {file.name: file.read_text("utf-8") for file in shipped if file.name.endswith(".dat")}
    texts["layered_hr.dat"] = hr_text(
        layered.layered_hoppings(), "two e_g orbitals on layers, in eV"
    )
    texts["layered.win"] = layered.CELL_TEXT
    return texts


def check(arguments: Namespace) -> int:
    """Prints how large a valid config's run will be, on this node. Returns 0."""
    given = Config.read(arguments.config, arguments.set)
    sweep = Sweep.of(given, arguments.set) if "sweep" in given.raw else None
    notes: list[str] = []  # printed later, so that a refusal comes without them
    config, expected = largest_of(sweep.sample() if sweep else [given], notes.append)
    settings = config.settings
    host = ("this node", resources.node_memory(), resources.process_memory())
    machine = Machine.of([host] * arguments.ranks, shares_rows=settings.backend != "scipy")
    memory = machine.limit(settings) / (1 if settings.memory_gb else USABLE_MEMORY)
    with errors_in(config.name):
        group = machine.group_size(expected.least, settings)
    verdict = "is valid"
    try:
        group = machine.group_size(expected.size, settings)
    except TooLarge as refusal:
        verdict = "is valid, but too large: a run is expected to end short of its accuracy"
        notes.append(f"on the last rung, {refusal}")
    smallest = machine.group_sizes(settings)[0]
    if group > smallest:
        wanted = machine.need(expected.size, smallest, settings) / USABLE_MEMORY
        notes.append(
            f"groups of {group} ranks would share each generator's rows, which is slow; "
            f"{wanted / 1e6:,.0f} MB per rank would avoid that"
        )
    for note in notes:
        console.notice(note)
    lines = {}
    if sweep:
        lines["sweep"] = (
            f"{len(sweep.points)} points in {sweep.task_count} tasks; the largest follows"
        )
    needed = machine.need(expected.size, group, settings)
    taken = max(needed, min(needed + expected.size.optional_bytes(group), memory))
    exact = settings.fixed_by and "bath" in config.tables
    lines |= {
        "symmetries": f"{len(expected.impurity.structure.symmetries)}",
        "bath modes": ", ".join(
            str(len(weights)) for weights in expected.impurity.environment.weights()
        ),
        "truncation": f"{expected.truncation}{'' if settings.fixed_by else ', expected'}",
        "unknowns": (
            f"{'' if exact else 'about '}{expected.size.unknowns:,.0f}, "
            f"in each of {expected.channels} solve(s)"
        ),
        "memory": (f"about {taken / 1e6:,.0f} MB per rank, of {memory / 1e6:,.0f} MB"),
    }
    print(f"{config.name}: {verdict}")
    for name, text in lines.items():
        print(f"  {name:<12}{text}")
    return 0


def doctor(_: Namespace) -> int:
    """Prints which MPI, PETSc, C code, threads and memory a run would get. Returns 0."""
    from threadpoolctl import threadpool_info

    comm = world.world()
    backend = load_backend("auto")
    if not console.is_rank_zero():
        return 0
    cause = f": {backend.failure}" if backend.failure else ""
    missing = f"not found{cause}; {backend.description} solves"
    threads = sorted(
        {f"{blas['internal_api']}: {blas['num_threads']}" for blas in threadpool_info()}
    )
    mpi = f"{world.mpi_library()}, {comm.size} rank(s)" if comm else "not found; runs are serial"
    lines = {
        "heom-mpi": f"{__version__}, Python {sys.version.split()[0]} ({sys.executable})",
        "MPI": mpi,
        "mpirun": shutil.which("mpirun") or "not on the PATH",
        "PETSc": backend.description if backend.name == "petsc" else missing,
        "C code": compiled.description(),
        "PETSC_OPTIONS": os.environ.get("PETSC_OPTIONS") or "unset",
        "BLAS threads": f"{', '.join(threads) or 'unknown'} per rank; {os.cpu_count()} cores",
        "memory": f"{resources.node_memory() / 1e9:.1f} GB for all ranks on this node",
    }
    for name, text in lines.items():
        print(f"{name:<15}{text}")
    return 0
