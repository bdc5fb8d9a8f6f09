"""What a scaling study makes of the stored times."""

from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from support.commands import IMPURITY, command, needs_mpi, write

from heom_mpi.app.batch.scaling import StageTimes, projected


def test_the_projection_keeps_the_serial_time_and_the_longest_tasks():
    """Rank 0 has 10 s to itself. The waves take 90 s, of which their longest tasks are 10."""
    seconds = {"fit": [4, 0], "frequencies": [66, 90], "waiting": [30, 10]}
    timing = {
        "seconds": {stage: np.array(times, float) for stage, times in seconds.items()},
        "serial": {"fit": 4.0, "frequencies": 6.0},
        "longest_tasks": {"frequencies": 10.0},
    }
    times = StageTimes.of(SimpleNamespace(details={"timing": timing}))
    assert times.serial_text() == "frequencies 6.0%, fit 4.0%"
    assert times.imbalance == pytest.approx(90 / 75 - 1)
    totals = {each.ranks: each.total for each in projected(times)}
    assert totals == pytest.approx({2**n: 20 + 160 / 2**n for n in range(2, 11)})


@needs_mpi
def test_a_study_whose_runs_have_no_times_of_tasks_is_read_and_says_so():
    words = ["scaling", write("a.toml", f"{IMPURITY}[solver]\nfrequencies = 32\ncap = 9\n")]
    words += ["-o", "study", "--ranks=1"]
    assert "earlier release" not in command(*words).stderr
    for path in Path("study").glob("*.h5"):
        with h5py.File(path, "r+") as file:
            for name in ("serial", "longest_tasks", "tasks"):
                del file["timing"][name]
    done = command(*words)
    assert "earlier release" in done.stderr and "serial share on 1 rank(s): " in done.stdout
