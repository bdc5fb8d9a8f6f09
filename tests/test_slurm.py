"""Scripts, and a real private SLURM on loopback."""

import csv
import json
import os
import shutil
from pathlib import Path

import pytest
from support.commands import IMPURITY, LATTICE, ROOT, command, inline, needs_mpi, write

import heom_mpi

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


def test_a_script_asks_for_the_memory_and_keeps_text_out_of_its_header(capsys):
    script = inline(
        capsys, "slurm", write(f"{AWKWARD}.toml", LATTICE), "-n", "8", "--ranks-per-node", "4"
    ).out
    header = [line for line in script.splitlines() if line.startswith("#SBATCH")]
    assert {"#SBATCH --ntasks=8", "#SBATCH --ntasks-per-node=4", "#SBATCH --requeue"} <= set(header)
    assert not set("".join(header)) & set("$%'\"`") and "\nsrun " in script
    larger = inline(capsys, "slurm", f"{AWKWARD}.toml", "--set", "model.temperature=0.02").out
    small, large = (int(text.split("--mem-per-cpu=")[1].split("M")[0]) for text in (script, larger))
    assert 300 < small < large


@pytest.mark.parametrize(
    "words", [["--results", "a\n#SBATCH --uid=0"], ["--partition", "a b"], ["--time", "1; ls"]]
)
def test_text_that_cannot_stay_text_is_refused(capsys, words):
    assert not inline(capsys, "slurm", write("a.toml", LATTICE), *words, expect=2).out


@needs_mpi
@needs_slurm
def test_a_written_array_runs_within_the_sites_limit_and_is_collected():
    script = (
        f'heom-mpi slurm "$1" --results "$2" --launcher mpirun -o job.sh; bash job.sh; {UNTIL_IDLE}'
    )
    on_cluster(script, write(f"{AWKWARD}.toml", SWEEP), AWKWARD, MAX_ARRAY_SIZE="2")
    assert "--array=0-1\n" in Path("job.sh").read_text()
    assert_collected(AWKWARD)
    assert len(heom_mpi.load(Path(AWKWARD, "point-00002.h5")).details["timing"]["peak_memory"]) == 2


@needs_mpi
@needs_slurm
def test_the_ready_array_script():
    script = f'bash "$1" "$2" "$3" 0-2 --ntasks=1; {UNTIL_IDLE}'
    on_cluster(
        script, ROOT / "slurm" / "array.sh", write("a.toml", SWEEP), AWKWARD, LAUNCHER="mpirun"
    )
    assert_collected(AWKWARD)


@needs_mpi
@needs_slurm
@pytest.mark.parametrize(
    "submit",
    [
        "heom-mpi slurm a.toml --launcher mpirun | sbatch --parsable",
        'sbatch --parsable "$1" a.toml a.h5',
    ],
)
def test_a_job_requeues_itself_on_slurms_warning(submit):
    write("a.toml", LATTICE.replace("0.3", "0.07"))
    script = f"""
        job=$({submit})
        until [ -e a.h5 ]; do sleep 0.05; done
        scancel --batch --signal=USR1 "$job"
        while [ "$(squeue --noheader --format=%T)" != PENDING ]; do
            test -n "$(squeue --noheader)"
            sleep 0.2
        done
        sleep 2  # slurmd rejects a start in the second in which it revoked the last one
        scontrol update JobId="$job" StartTime=now
        {UNTIL_IDLE}
    """
    on_cluster(script, ROOT / "slurm" / "job.sh", LAUNCHER="mpirun")
    assert "stopped by a signal" in next(Path().glob("slurm-*.out")).read_text()
    assert heom_mpi.load("a.h5").converged


@needs_mpi
@pytest.mark.parametrize(
    "way",
    ["local", pytest.param("option", marks=needs_slurm), pytest.param("script", marks=needs_slurm)],
)
def test_a_scaling_study(way):
    write("a.toml", f"{IMPURITY}[solver]\nfrequencies = 32\ncap = 9\n")
    if way == "local":
        assert "not measured" in command("scaling", "a.toml", "-o", "study").stdout
    elif way == "option":
        assert "not measured" in on_cluster("heom-mpi scaling a.toml -o study --slurm")
    else:
        on_cluster(
            f'sbatch --ntasks=2 "$1" a.toml study; {UNTIL_IDLE}',
            ROOT / "slurm" / "scaling.sh",
            LAUNCHER="mpirun",
        )
    rows = json.loads(Path("study/scaling.json").read_text())
    assert [(row["study"], row["ranks"]) for row in rows[:5]] == [
        ("strong", 1),
        ("strong", 2),
        ("weak", 1),
        ("weak", 2),
        ("projection", 4),
    ]
    assert rows[-1]["ranks"] == 1024 and all(0 < row["serial_share"] < 1 for row in rows)
    assert (
        len(heom_mpi.load("study/2-ranks-64-frequencies.h5").details["points"]["G[0,0]"]["z"]) == 32
    )
    assert Path("study/scaling.png").exists()
