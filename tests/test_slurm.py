"""Scripts, and a real private SLURM on loopback."""

import json
import re
import signal
import sys
from pathlib import Path

import numpy as np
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
from support.limits import capped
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
from heom_mpi.app.batch.growth import place_in_folder, prepare_folder
from heom_mpi.app.batch.sweep import Sweep, parse_tasks
from heom_mpi.app.cli.arguments import MOST_RANKS
from heom_mpi.io.config.tables import Config
from heom_mpi.io.storage.archive import write_archive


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
def test_a_written_array_runs_within_the_sites_limit_grows_and_is_collected():
    script = f"""
        heom-mpi slurm "$1" --results "$2" -o job.sh
        bash job.sh; {UNTIL_IDLE}
        sha256sum "$2"/point-*.h5 >first
        mv grown.toml "$1"
        bash job.sh; {UNTIL_IDLE}
        sha256sum --check first
    """
    write("grown.toml", SWEEP)
    config = write(f"{AWKWARD}.toml", SWEEP.replace("0.4, ", ""))
    on_cluster(script, config, AWKWARD, MAX_ARRAY_SIZE="2")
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


def test_a_job_asks_for_a_generator_on_every_rank_unless_no_node_would_have_room(capsys):
    def megabytes(cap, ranks, *words):
        words = [EXAMPLES / "two_orbitals.toml", f"--set=solver.cap={cap}", "-n", ranks, *words]
        return int(inline(capsys, "slurm", *words).out.split("--mem-per-cpu=")[1].split("M")[0])

    whole = megabytes(12, 64)
    assert whole == megabytes(12, 1) > 2 * megabytes(12, 64, "--set=solver.ranks_per_group=64")
    assert megabytes(17, 64) < megabytes(17, 1) / 4


def fake_program(name, text):
    Path("bin").mkdir(exist_ok=True)
    Path(write(f"bin/{name}", f"#!/bin/bash\n{text}\n")).chmod(0o755)


@pytest.mark.parametrize("ready", [False, True])
def test_the_last_element_stops_without_a_signal_and_requeues_only_itself(ready, capsys):
    """Its job number is the array's. This mpirun, like Intel's, would die of USR1."""
    config = write("a.toml", f"{SLOW}[sweep]\nmodel.U = [2.0, 3.0]\n")
    inline(
        capsys,
        "slurm",
        config,
        "--launcher=mpirun",
        "--results=runs",
        "--max-array=9",
        "-o",
        "job.sh",
    )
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


@pytest.mark.parametrize("ready", [False, True])
@pytest.mark.parametrize("in_array", [False, True])
def test_a_job_requeues_only_after_it_has_saved_something(ready, in_array, capsys):
    """This mpirun has the warning sent, and then leaves the file that the test has prepared."""
    config = write("a.toml", f"{IMPURITY}[sweep]\nmodel.U = [2.0, 3.0]\n" if in_array else IMPURITY)
    output = "runs" if in_array else "a.h5"
    words = ["--launcher=mpirun", f"--results={output}", "--max-array=9", "-o", "job.sh"]
    inline(capsys, "slurm", config, *words)
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "1", "LAUNCHER": "mpirun"}
    job["PATH"] = f"bin:{ENVIRONMENT['PATH']}"
    own = other = Path(output)
    if in_array:
        job |= {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1"}
        sweep = Sweep.of(Config.read(Path(config)))
        prepare_folder(place_in_folder(sweep, Path(output), [], force=False), Path(output))
        own, other = Path("runs/point-00001.h5"), Path("runs/point-00000.h5")
    fake_program("mpirun", 'kill -USR1 "$PPID"; sleep 0.2; mv next.h5 "$TARGET"; exit 75')
    fake_program("scontrol", 'echo "$@" >>asked')
    script = [ROOT / "slurm" / "job.sh", config, output] if ready else ["job.sh"]

    def is_requeued(target, solved):
        Path("asked").write_text("")
        memo = {f"point {number}": np.ones(3) for number in range(solved)}
        write_archive(Path("next.h5"), None, {"checkpoint": {"loop": {}, "memo": memo}})
        environment = job | {"TARGET": str(target)}
        done = command(*script, program=["bash"], environment=environment, expect=75)
        assert ("longer --time" in done.stderr) != bool(Path("asked").read_text())
        return "longer --time" not in done.stderr

    assert not is_requeued(own, solved=0)
    assert is_requeued(own, solved=1)
    assert not is_requeued(other, solved=1)  # the same work again, or another element's


@pytest.mark.parametrize(
    ("answer", "is_element"),
    [("JobId=9 JobName=a", False), ("JobId=9 ArrayJobId=7 ArrayTaskId=1", True), ("", True)],
)
def test_a_job_that_an_element_has_submitted_is_no_element(answer, is_element):
    fake_program("scontrol", f"echo {answer}")
    fake_program("launcher", 'echo "$4"')
    job = {"SLURM_JOB_ID": "9", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1"}
    job |= {"SLURM_NTASKS": "1", "LAUNCHER": "launcher", "PATH": f"bin:{ENVIRONMENT['PATH']}"}
    fake_program("heom-mpi", "")
    done = command(ROOT / "slurm" / "job.sh", "a.toml", "out", program=["bash"], environment=job)
    assert done.stdout.split() == ["sweep" if is_element else "run"]
    source = "from heom_mpi.parallel.slurm_queries import array_task; print(array_task())"
    done = command("-c", source, program=[sys.executable], environment=job)
    assert done.stdout.split() == ["1" if is_element else "None"]


@pytest.mark.parametrize("time", ["UNLIMITED", "infinite", "0"])
def test_a_job_may_have_no_time_limit(capsys, time):
    script = inline(capsys, "slurm", write("a.toml", IMPURITY), "--time", time).out
    assert f"#SBATCH --time={time}\n" in script and "USR1@180\n" in script


@pytest.mark.parametrize(
    ("answer", "last"),
    [
        ("echo 'MaxArraySize            = 2'", 1),
        ("echo 'MaxArraySize = 9'; echo 'SchedulerParameters = max_array_tasks=1,defer'", 0),
        ("exit 1", 2),
    ],
)
def test_the_array_limit_is_scontrols_wherever_its_configuration_is(
    capsys, monkeypatch, answer, last
):
    fake_program("scontrol", answer)
    monkeypatch.setenv("PATH", f"bin:{ENVIRONMENT['PATH']}")
    monkeypatch.delenv("SLURM_CONF", raising=False)
    config = write("a.toml", f"{IMPURITY}[sweep]\nmodel.U = [1.0, 2.0, 3.0]\n")
    script = inline(capsys, "slurm", config).out
    assert f"--array=0-{last}\n" in script
    shares = re.search(r"tasks=\((.*)\)", script)[1].split()
    for count in (3, 7):  # as it is, and after it has grown
        tasks = [task for share in shares for task in parse_tasks(share, count)]
        assert sorted(tasks) == list(range(count))


@pytest.mark.parametrize("words", [["slurm", "-n"], ["scaling", "-o", "study", "--ranks"]])
def test_the_ranks_have_a_limit(words):
    done = capped(words[0], write("a.toml", LATTICE), *words[1:], 10**12, cpu_seconds=5)
    assert f"{MOST_RANKS:,}" in done.stderr


def test_a_script_for_the_most_ranks_is_quick():
    done = capped("slurm", write("a.toml", LATTICE), "-n", MOST_RANKS, expect=0, cpu_seconds=10)
    assert f"--ntasks={MOST_RANKS}\n" in done.stdout


@pytest.mark.parametrize("output", ["a.toml", "dos.dat", "link"])
def test_a_script_replaces_no_input(capsys, output):
    write("dos.dat", "-1 0\n-0.5 0.5\n0 1\n0.5 0.5\n1 0\n")
    Path("link").symlink_to("dos.dat")
    write(
        "a.toml",
        "model = {U = 1, beta = 1}\nlattice.kind = 'dos'\nsweep.lattice.file = ['dos.dat']",
    )
    words = ["slurm", "a.toml", "--max-array=9", "--force", "-o", output]
    assert "is the input" in inline(capsys, *words, expect=2).err


@needs_mpi
@needs_slurm
def test_a_job_that_another_job_submits_keeps_its_own_memory():
    """The second job is the ready script, edited to ask for a node's memory."""
    write("a.toml", f"{IMPURITY}[solver]\ncap = 6\n")
    script = f"""
        heom-mpi slurm a.toml -n 1 --mpi {PLUGIN} --time UNLIMITED -o job.sh
        sbatch --mem=100 --wrap 'sbatch job.sh'
        sbatch --mem-per-cpu=100 --wrap 'sbatch --ntasks=1 edited.sh a.toml b.h5'
        {UNTIL_IDLE}
    """
    write("edited.sh", (ROOT / "slurm" / "job.sh").read_text().replace("--mem-per-cpu", "--mem"))
    on_cluster(script, LAUNCHER=f"srun --mpi={PLUGIN}")
    assert heom_mpi.load("a.h5").converged and heom_mpi.load("b.h5").converged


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
    assert details["timing"]["simulated"] and (details["timing"]["tasks"] > 0).all()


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
        printed = command("scaling", "a.toml", "-o", "study").stdout
        assert "not measured" in printed and "serial share on 2 rank(s): " in printed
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
