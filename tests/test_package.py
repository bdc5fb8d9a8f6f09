"""The package as users install and import it, and its layout."""

import ast
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.commands import ENVIRONMENT, LATTICE, ROOT, command, write

import heom_mpi

LAYERS = (
    "model",
    "bath",
    "hierarchy",
    "krylov",
    "parallel",
    "impurity",
    "accuracy",
    "lattice",
    "dmft",
    "analysis",
    "io",
    "cli",
)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else (name.name for name in node.names)
            )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_layers(layer):
    forbidden = [f"heom_mpi.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden += ["petsc4py"] * (layer != "krylov") + ["mpi4py"] * (layer != "parallel")
    for path in (ROOT / "heom_mpi" / layer).glob("*.py"):
        assert not [name for name in imports_of(path) if name.startswith(tuple(forbidden))], path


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
assert state() == before and "mpi4py" not in sys.modules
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


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_a_plain_install_runs_without_mpi_or_petsc(source):
    copy = Path("source").resolve()
    shutil.copytree(
        ROOT / "heom_mpi", copy / "heom_mpi", ignore=shutil.ignore_patterns("__pycache__")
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
    done = command("run", "bethe.toml", **clean)
    assert "serial, SciPy" in done.stdout and "PETSc is not installed" in done.stderr
    assert heom_mpi.load("bethe.h5").observables["double_occupancy"] == pytest.approx(
        [0.07896], abs=5e-4
    )
    command("plot", "bethe.h5", **clean)
    clean["environment"] |= {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    assert "not installed" in command("run", "bethe.toml", expect=2, **clean).stderr


def test_the_public_names():
    assert all(getattr(heom_mpi, name).__doc__ for name in heom_mpi.__all__)
    assert importlib.util.find_spec("heom_mpi.api") and not hasattr(heom_mpi, "Problem")
