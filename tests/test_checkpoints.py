"""Checkpoints are written while the run goes on, none that matters is lost, and old ones resume."""

import gc
import json
import lzma
import re
import threading
from contextlib import closing
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support.commands import inline, write

from heom_mpi.app.cli import stopping
from heom_mpi.dmft.loop import Loop
from heom_mpi.errors import HeomError
from heom_mpi.io.storage import archive
from heom_mpi.io.storage.background import BackgroundWriter
from heom_mpi.io.storage.loop_state import RECORDS
from heom_mpi.io.storage.migration import NEW_NAMES, record_name, renamed_fields

DATA = Path(__file__).parent / "data"
PATIENCE = 60  # seconds after which a test fails, instead of hanging
LOOP = """
model = {U = 1.0, temperature = 2.0}
lattice.kind = "bethe"
solver = {accuracy = 5e-2, frequencies = 2}
"""


def hold_first_write(monkeypatch, until_iteration, then):
    """Stalls the first write until that iteration begins, and calls ``then`` at that moment.

    Returns a list that gets the number of iterations in each file that is written.
    """
    begun, released, written, attempts = threading.Event(), threading.Event(), [], []
    write_archive, attempt = archive.write_archive, Loop.attempt

    def slow_write(path, result, others):
        begun.set()
        assert released.wait(PATIENCE)
        write_archive(path, result, others)
        written.append(len(result.history["iteration"]))

    def counted(*arguments):
        attempts.append(1)
        if len(attempts) == 2:
            assert begun.wait(PATIENCE)
        if len(attempts) == until_iteration:
            assert not written
            try:
                then()
            finally:
                released.set()
        return attempt(*arguments)

    monkeypatch.setattr(archive, "write_archive", slow_write)
    monkeypatch.setattr(Loop, "attempt", counted)
    return written


def test_a_slow_write_does_not_hold_up_the_loop(capsys, monkeypatch):
    written = hold_first_write(monkeypatch, 4, then=lambda: None)
    inline(capsys, "run", write("a.toml", LOOP))
    assert written[0] == 1
    assert 2 not in written  # the third state has taken its place
    assert archive.load("a.h5").converged


def test_an_error_waits_for_the_latest_state(capsys, monkeypatch):
    def fail():
        raise HeomError("by the test")

    written = hold_first_write(monkeypatch, 4, then=fail)
    assert "by the test" in inline(capsys, "run", write("a.toml", LOOP), expect=1).err
    assert written == [1, 3]
    assert len(archive.load("a.h5").history["iteration"]) == 3


def test_a_stop_waits_for_the_latest_state(capsys, monkeypatch):
    hold_first_write(monkeypatch, 4, then=stopping.stop_requested.set)
    try:
        inline(capsys, "run", write("a.toml", LOOP), expect=75)
    finally:
        stopping.stop_requested.clear()
    assert len(archive.load("a.h5").history["iteration"]) == 3


def test_a_lost_lock_ends_the_run_and_leaves_the_file_alone(capsys, monkeypatch):
    written = hold_first_write(monkeypatch, 2, then=lambda: Path("a.h5.lock").write_text("{}"))
    printed = inline(capsys, "run", write("a.toml", LOOP), expect=1)
    assert "another job has taken over" in printed.err
    assert written == [1]


def test_a_failed_write_is_reported_although_a_later_one_succeeds():
    begun, collecting = threading.Event(), []

    def fail():
        begun.set()
        raise HeomError("disk full")

    with closing(BackgroundWriter()) as writer:
        writer.submit(fail)
        assert begun.wait(PATIENCE)
        writer.submit(lambda: collecting.append(gc.isenabled()))
        writer.wait()
        with pytest.raises(HeomError, match="disk full"):
            writer.check()
    assert collecting == [False]  # or the thread might free objects of PETSc
    assert gc.isenabled()


def field_names(record):
    return {field.name for field in fields(RECORDS[record])}


def test_every_name_that_the_release_stores_is_current_or_has_a_new_name():
    """The file lists the fields of every record that commit 891a347 can put into a checkpoint."""
    released = json.loads((DATA / "records-891a347.json").read_text())
    # ``with_potentials`` turns these into one record, or drops them to be measured anew.
    del released["LigandCharge"]
    for name in ("mu", "drifts", "ligands", "compressibility"):
        released["LoopState"].remove(name)
    for record, names in released.items():
        renamed = renamed_fields(record, dict.fromkeys(names))
        assert len(renamed) == len(names)
        assert set(renamed) <= field_names(record_name(record)), record


@pytest.mark.parametrize(("old", "new"), NEW_NAMES.items())
def test_a_new_name_is_current_and_its_old_one_is_not(old, new):
    """Or else the table would spoil today's checkpoints."""
    record, _, field = old.partition(".")
    current = field_names(record_name(record)) if field else RECORDS
    assert new in current
    assert (field or record) not in current


def test_a_released_selection_goes_on_from_its_stored_sets(capsys, monkeypatch):
    Path("a.h5").write_bytes(lzma.decompress((DATA / "selection-891a347.h5.xz").read_bytes()))
    before = archive.load("a.h5").history
    states = []
    attempt = Loop.attempt

    def recorded(loop, state):
        solved, result = attempt(loop, state)
        states.extend([state, solved])
        return solved, result

    monkeypatch.setattr(Loop, "attempt", recorded)
    config = DATA / "selection-891a347.toml"
    printed = inline(capsys, "run", "-v", config, "-o", "a.h5", "--resume").out
    resumed = archive.load("a.h5")
    assert resumed.converged
    np.testing.assert_array_equal(resumed.history["mu"][:2], before["mu"])
    assert resumed.observables["filling"] == pytest.approx(1.6, abs=3e-3)

    stored, used = (state.ladder.rung[0].selection for state in states[:2])
    assert stored.unknowns == before["unknowns"][-1]
    assert used.sets.keys() == stored.sets.keys()
    # The bath has moved, so a round adds to the sets. A new selection would begin far higher.
    thresholds = [float(each) for each in re.findall(r"threshold (\S+):", printed)]
    assert max(thresholds) == pytest.approx(stored.threshold, rel=0.05)
