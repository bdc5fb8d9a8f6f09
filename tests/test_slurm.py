"""Scripts, and a real private SLURM on loopback."""

import json
import signal
from pathlib import Path

import pytest
from support.commands import (
    ENVIRONMENT,
    EXAMPLES,
    IMPURITY,
    LATTICE,
    PLUGIN,
    ROOT,
    command,
    finish,
    inline,
    launch,
    needs_mpi,
    wait_until,
    write,
)
from support.private_slurm import (
    AWKWARD,
    SLOW,
    SWEEP,
    UNTIL_IDLE,
    assert_collected,
    needs_slurm,
    on_cluster,
)

import heom_mpi


def test_a_script_asks_for_the_memory_and_keeps_text_out_of_its_header(capsys):
    script = inline(
        capsys, "slurm", write(f"{AWKWARD}.toml", LATTICE), "-n", "8", "--ranks-per-node", "4"
    ).out
    header = [line for line in script.splitlines() if line.startswith("#SBATCH")]
    assert {"#SBATCH --ntasks=8", "#SBATCH --ntasks-per-node=4", "#SBATCH --requeue"} <= set(header)
    assert not set("".join(header)) & set("$%'\"`")
    larger = inline(capsys, "slurm", f"{AWKWARD}.toml", "--set", "model.temperature=0.02").out
    small, large = (int(text.split("--mem-per-cpu=")[1].split("M")[0]) for text in (script, larger))
    assert 300 < small < large


@pytest.mark.parametrize(
    "words",
    [
        ["--results", "a\n#SBATCH --uid=0"],
        ["--partition", "a b"],
        ["--time", "1; ls"],
        ["--mpi", "a;b"],
    ],
)
def test_text_that_cannot_stay_text_is_refused(capsys, words):
    assert not inline(capsys, "slurm", write("a.toml", LATTICE), *words, expect=2).out


@needs_mpi
@needs_slurm
def test_a_written_array_runs_within_the_sites_limit_and_is_collected():
    script = f'heom-mpi slurm "$1" --results "$2" -o job.sh; bash job.sh; {UNTIL_IDLE}'
    on_cluster(script, write(f"{AWKWARD}.toml", SWEEP), AWKWARD, MAX_ARRAY_SIZE="2")
    assert "--array=0-1\n" in Path("job.sh").read_text()
    assert_collected(AWKWARD)
    assert len(heom_mpi.load(Path(AWKWARD, "point-00002.h5")).details["timing"]["peak_memory"]) == 2


@needs_mpi
@needs_slurm
@pytest.mark.slow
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
        "heom-mpi slurm a.toml | sbatch --parsable",
        pytest.param('sbatch --parsable "$1" a.toml a.h5', marks=pytest.mark.slow),
    ],
)
def test_a_job_requeues_itself_on_slurms_warning(submit):
    write("a.toml", SLOW)
    script = f"""
        job=$({submit})
        until [ -e a.h5 ]; do sleep 0.05; done
        scancel --batch --signal=USR1 "$job"
        while [ "$(squeue --noheader --format=%T)" != PENDING ]; do
            test -n "$(squeue --noheader)"
            sleep 0.2
        done
        sleep 2  # slurmd rejects a start in the second in which it revoked the last one
        # PMIx keeps the step's socket for some seconds. A real requeue waits two minutes.
        while compgen -G "${{SLURM_CONF%/*}}/*/stepd.slurm.pmix.*" >/dev/null; do sleep 0.2; done
        scontrol update JobId="$job" StartTime=now
        {UNTIL_IDLE}
    """
    on_cluster(script, ROOT / "slurm" / "job.sh")
    assert "stopped by a signal" in next(Path().glob("slurm-*.out")).read_text()
    assert heom_mpi.load("a.h5").converged


def test_a_large_job_asks_for_the_memory_of_a_group(capsys):
    def megabytes(ranks):
        words = ["slurm", EXAMPLES / "two_orbitals.toml", "--set=solver.cap=16", "-n", ranks]
        return int(inline(capsys, *words).out.split("--mem-per-cpu=")[1].split("M")[0])

    assert megabytes(64) < megabytes(1) / 4


def fake_program(name, text):
    Path("bin").mkdir(exist_ok=True)
    Path(write(f"bin/{name}", f"#!/bin/bash\n{text}\n")).chmod(0o755)


@pytest.mark.parametrize("ready", [False, True])
def test_the_last_element_stops_without_a_signal_and_requeues_only_itself(ready, capsys):
    """Its job number is the array's. This mpirun, like Intel's, would die of USR1."""
    config = write("a.toml", f"{SLOW}[sweep]\nmodel.U = [2.0, 3.0]\n")
    inline(capsys, "slurm", config, "--launcher=mpirun", "--results=runs", "-o", "job.sh")
    fake_program("mpirun", 'shift 2; "$@"; exit')
    fake_program("scontrol", 'echo "$@" >asked')
    job = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1"}
    job |= {"SLURM_NTASKS": "1", "LAUNCHER": "mpirun", "PATH": f"bin:{ENVIRONMENT['PATH']}"}
    words = [ROOT / "slurm" / "job.sh", config, "runs"] if ready else ["job.sh"]
    process = launch(*words, program=["bash"], environment=job)
    wait_until(Path("runs/point-00001.h5").exists)
    process.send_signal(signal.SIGUSR1)
    assert finish(process).returncode == 75
    assert Path("asked").read_text() == "requeue 7_1\n"
    assert not [*Path().glob(".heom-mpi-stop*"), *Path("runs").glob("*.lock")]


@needs_mpi
@needs_slurm
def test_srun_needs_a_plugin_and_one_is_found():
    script = f"""
        srun -n 2 heom-mpi run a.toml -o none.h5 2>refusal || true
        salloc -n 2 heom-mpi launcher >found
        heom-mpi slurm a.toml --mpi {PLUGIN} | sbatch
        {UNTIL_IDLE}
    """
    write("a.toml", f"{IMPURITY}[solver]\ncap = 9\n")
    on_cluster(script)
    assert f"use srun --mpi={PLUGIN}" in Path("refusal").read_text()
    assert Path("found").read_text().endswith(f"--mpi={PLUGIN}\n")
    assert len(heom_mpi.load("a.h5").details["timing"]["peak_memory"]) == 2


@needs_mpi
@needs_slurm
@pytest.mark.parametrize(
    "options", ["-n 1", pytest.param("-n 2", marks=pytest.mark.slow), "-n 2 --mpi=pmix"]
)
def test_an_interactive_shell_runs_serially(options):
    write("a.toml", f"{IMPURITY}[solver]\ncap = 9\n")
    write("library.py", "import heom_mpi\nheom_mpi.save(heom_mpi.run('a.toml'), 'b.h5')")
    typed = "heom-mpi doctor >report && heom-mpi run a.toml && python library.py; exit"
    write("typed.sh", f'[ "$SLURM_PROCID" = 0 ] || exit 0\n{typed}')
    on_cluster(f"script --quiet --command 'srun {options} --pty bash typed.sh' /dev/null")
    assert "1 rank(s)" in Path("report").read_text()
    assert heom_mpi.load("a.h5").converged and heom_mpi.load("b.h5").converged


@needs_mpi
@pytest.mark.slow
def test_a_simulated_study_says_so():
    write("a.toml", f"{IMPURITY.replace('0.2', '0.05')}[solver]\ncap = 14\n")
    done = command("scaling", "a.toml", "-o", "study", "--ranks=1,4", "--simulate")
    rows = json.loads(Path("study/scaling.json").read_text())
    assert "This is a simulation" in done.stdout
    assert [(row["study"], row["ranks"]) for row in rows] == [("simulation", 1), ("simulation", 4)]
    details = heom_mpi.load("study/simulation-4-ranks.h5").details
    assert details["timing"]["simulated"] and details["hierarchy"]["ranks_per_group"] > 1


@needs_mpi
@pytest.mark.parametrize(
    "way",
    [
        "local",
        pytest.param("option", marks=[needs_slurm, pytest.mark.slow]),
        pytest.param("script", marks=needs_slurm),
    ],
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
    assert heom_mpi.load("study/strong-2-ranks.h5").details["hierarchy"]["method"] == "shifted"
    assert Path("study/scaling.png").exists()
