"""The package as users install and import it, and its layout."""

import ast
import importlib.util
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from support.commands import ENVIRONMENT, LATTICE, ROOT, command, write

import heom_mpi

FOLDERS = ("parallel", "linalg", "physics", "heom", "accuracy", "dmft", "results", "io", "app")


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {
    name_of(path): ast.parse(path.read_text("utf-8")) for path in ROOT.glob("heom_mpi/**/*.py")
}


def imports_of(module):
    """Those inside functions count too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in members)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_those_before_it(folder):
    forbidden = [f"heom_mpi.{later}." for later in FOLDERS[FOLDERS.index(folder) + 1 :]]
    if folder != "linalg":
        forbidden.append("petsc4py")
    if folder != "parallel":
        forbidden.append("mpi4py")
    modules = [name for name in MODULES if f"{name}.".startswith(f"heom_mpi.{folder}.")]
    assert modules
    assert not [
        (m, n) for m in modules for n in imports_of(m) if f"{n}.".startswith(tuple(forbidden))
    ]


def test_every_folder_of_code_has_its_place_in_that_order():
    folders = {path.parent.name for path in ROOT.glob("heom_mpi/*/__init__.py")}
    assert folders == {*FOLDERS, "examples"}


def test_no_imports_form_a_circle():
    graph = {module: set(imports_of(module)) for module in MODULES}
    assert set(MODULES) <= set(TopologicalSorter(graph).static_order())


def test_only_the_truncations_know_their_kinds():
    """Old checkpoints name a kind, sweeps are ranked by weight, and the solver makes selections."""
    kinds = {f"heom_mpi.heom.truncation.{name}" for name in ("level", "weight", "effect", "exact")}
    askers = {module for module in MODULES if kinds & set(imports_of(module))}
    others = {module for module in askers if not module.startswith("heom_mpi.heom.truncation.")}
    assert others == {
        "heom_mpi.io.storage.migration",
        "heom_mpi.accuracy.expected_size",
        "heom_mpi.heom.solve.solver",
    }


def test_the_library_starts_nothing_prints_nothing_and_changes_nothing():
    script = """
import os, signal, sys, warnings
import numpy as np
import heom_mpi
from heom_mpi import *
assert not {"mpi4py", "petsc4py", "matplotlib"} & set(sys.modules)
import threadpoolctl
def state():
    handler, pools = signal.getsignal(signal.SIGINT), threadpoolctl.threadpool_info()
    return dict(os.environ), np.geterr(), list(warnings.filters), handler, pools
before = state()
result = solve_impurity(hubbard(2.0), Bath.lorentzian(0.3, 2.0), 0.5, backend="scipy")
assert state() == before and not {"mpi4py", "scipy.integrate", "scipy.optimize"} & set(sys.modules)
result.plot("a.png")
assert "matplotlib.pyplot" not in sys.modules
"""
    done = command(
        program=[sys.executable, "-c", script],
        environment={"OMP_NUM_THREADS": "", "OPENBLAS_NUM_THREADS": "", "MKL_NUM_THREADS": ""},
    )
    assert not done.stdout + done.stderr and Path("a.png").exists()


def test_a_terminal_gets_a_progress_bar():
    reader, terminal = os.openpty()
    process = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "heom_mpi",
            "run",
            write("a.toml", LATTICE),
            "--set=solver.accuracy=0.05",
        ],
        stdout=terminal,
        env=ENVIRONMENT,
    )
    os.close(terminal)
    assert process.wait(120) == 0
    assert b"%|" in os.read(reader, 65536)
    os.close(reader)


@pytest.mark.parametrize(
    ("source", "T", "of_qmc"),
    [("wheel", 0.2, 0.05251), pytest.param("git", 0.05, 0.07896, marks=pytest.mark.slow)],
)
def test_a_plain_install_runs_without_mpi_or_petsc(source, T, of_qmc):
    copy = Path("source").resolve()
    shutil.copytree(
        ROOT / "heom_mpi", copy / "heom_mpi", ignore=shutil.ignore_patterns("__pycache__", "*.so")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    subprocess.run([sys.executable, "-m", "venv", "clean"], check=True)
    pip = [Path("clean/bin/pip").resolve(), "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", copy], check=True)
        target = next(Path().glob("heom_mpi-*.whl"))
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Add the package"]):
            subprocess.run([*git, *words], check=True)
        target = f"git+{copy.as_uri()}"
    subprocess.run([*pip, "install", "--no-compile", target], check=True)
    shutil.rmtree(copy)
    assert list(Path("clean").glob("lib/*/site-packages/heom_mpi/py.typed"))

    clean = {"program": [Path("clean/bin/heom-mpi").resolve()], "environment": {"PYTHONPATH": ""}}
    write("bethe.toml", command("example", "bethe", **clean).stdout)
    done = command("run", "bethe.toml", f"--set=model.temperature={T}", **clean)
    assert "serial, SciPy" in done.stdout and "PETSc is not installed" in done.stderr
    assert heom_mpi.load("bethe.h5").observables["double_occupancy"] == pytest.approx(
        [of_qmc], abs=5e-4
    )
    command("plot", "bethe.h5", **clean)
    assert "C code         compiled" in command("doctor", **clean).stdout
    clean["environment"] |= {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    assert "not installed" in command("run", "bethe.toml", expect=2, **clean).stderr


def test_the_public_names():
    assert all(getattr(heom_mpi, name).__doc__ for name in heom_mpi.__all__)
    assert importlib.util.find_spec("heom_mpi.app.api") and not hasattr(heom_mpi, "Problem")


def test_a_petsc_that_does_not_load_says_why():
    Path("petsc4py.py").write_text('raise ImportError("libmpi.so.12: cannot open shared object")')
    config = write("a.toml", "model = {U = 0, beta = 3}\nbath = {gamma = 0.3, width = 2}")
    done = command("run", config)
    assert "libmpi.so.12: cannot open" in done.stderr and "SciPy" in done.stdout
    assert "libmpi.so.12: cannot open" in command("doctor").stdout
