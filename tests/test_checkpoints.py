"""Checkpoints are written while the run goes on, and none that matters is lost."""

import gc
import threading
from contextlib import closing
from pathlib import Path

import pytest
from support.commands import inline, write

from heom_mpi.cli import stopping
from heom_mpi.dmft.loop import Loop
from heom_mpi.errors import HeomError
from heom_mpi.storage import archive
from heom_mpi.storage.background import BackgroundWriter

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
