"""What a run needs after its loop is checked before it, and a stop there loses nothing."""

from pathlib import Path

import numpy as np
import pytest
from support.commands import inline, write
from support.crystals import HOP, completed, write_model

from heom_mpi.app import driver
from heom_mpi.app.batch.saved_work import saved_work
from heom_mpi.errors import Stopped
from heom_mpi.io.storage.archive import load, read_archive

HOT = """
model = {U = 1.0, temperature = 2.0}
lattice.kind = "bethe"
solver = {accuracy = 5e-2, frequencies = 2}
response.susceptibilities = ["spin"]
"""


@pytest.mark.parametrize("iterations", [1, 50])
def test_a_job_that_always_stops_after_its_loop_saves_nothing_new(capsys, monkeypatch, iterations):
    """Otherwise its script would requeue it for ever. With one iteration it has not converged."""
    words = ["run", write("a.toml", f"{HOT}dmft.max_iterations = {iterations}"), "--resume"]
    responses, checksums, known = driver.responses, [], []

    def stopped(solver, *arguments):
        known.append(set(solver.cache.arrays))
        responses(solver, *arguments)
        raise Stopped("by the test")

    with monkeypatch.context() as patch:
        patch.setattr(driver, "responses", stopped)
        for _ in range(3):  # the first resumed run places its points anew, without earlier curves
            inline(capsys, *words, expect=75)
            checksums.append(saved_work(Path("a.h5"), None))
    assert checksums[1] == checksums[2]
    assert known[0] < known[2] == set(read_archive(Path("a.h5"))["checkpoint"]["memo"])
    if iterations == 1:
        for count in (1, 2):  # a run that has ended does go on
            inline(capsys, *words, expect=3)
            assert len(load("a.h5").history["iteration"]) == count


def test_a_resistivity_without_positions_is_refused_before_any_solve(capsys):
    dimers = completed({(-1, 0, 0): HOP, (0, 1, 0): -np.eye(2)}, 0.5 * (HOP + HOP.T))
    lattice = f'kind = "wannier90", file = "{write_model(dimers)}", sites = [[1], [2]]'
    text = f"model = {{U = 1, beta = 1}}\nlattice = {{{lattice}}}\n"
    config = write("a.toml", f"{text}solver.resistivity_accuracy = 0.1")
    assert "lattice.centers" in inline(capsys, "check", config, expect=2).err
