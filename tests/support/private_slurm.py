import csv
import os
import shutil
from pathlib import Path

import pytest

from support.commands import LATTICE, ROOT, command

needs_slurm = pytest.mark.skipif(
    not shutil.which("slurmctld", path="/usr/sbin") or os.geteuid() != 0,
    reason="needs root, and Debian's slurmctld, slurmd, slurm-client and munge",
)
AWKWARD = 'it\'s 100%j "$(touch gotcha)" `touch gotcha`'
SWEEP = """
[model]
U = 4.0
[lattice]
[solver]
accuracy = 5e-3
frequencies = 8
[sweep]
model.temperature = [0.2, 0.4, 5.0]
"""
SLOW = LATTICE.replace("0.3", "0.03")  # long enough to be stopped
UNTIL_IDLE = 'while [ -n "$(squeue --noheader)" ]; do sleep 0.3; done'


def on_cluster(script, *words, **environment):
    program = [ROOT / "slurm" / "private-cluster", "bash", "-ec", script, "bash"]
    return command(*words, program=program, environment=environment).stdout


def assert_collected(folder):
    rows = list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))
    # CT-HYB at T = 0.2 and 0.4, and the atomic limit at T = 5.
    assert [float(row["double_occupancy"]) for row in rows] == pytest.approx(
        [0.05251, 0.05333, 0.2007], abs=1e-3
    )
    assert not Path("gotcha").exists()
