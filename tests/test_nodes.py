"""A private SLURM whose nodes share only a file system, and talk over TCP."""

import json
from pathlib import Path

import pytest
from support.commands import IMPURITY, PLUGIN, ROOT, needs_mpi, write
from support.private_slurm import SWEEP, UNTIL_IDLE, assert_collected, needs_slurm, on_cluster

import heom_mpi

pytestmark = [needs_mpi, needs_slurm]
METAL = "[model]\nU = 4.0\ntemperature = 0.05\n[lattice]\n[solver]\nranks_per_group = 2\n"
ONE_ON_EACH = "-n 2 --ranks-per-node 1"


def assert_equals_qmc(path):
    result = heom_mpi.load(path)
    assert result.converged and result.details["hierarchy"]["ranks_per_group"] == 2
    assert result.observables["double_occupancy"][0] == pytest.approx(0.07896, abs=5e-4)


@pytest.mark.slow
def test_an_array_and_a_scaling_study_span_the_nodes():
    write("sweep.toml", SWEEP)
    write("a.toml", f"{IMPURITY}[solver]\nfrequencies = 16\ncap = 9\n")
    script = f"""
        heom-mpi slurm sweep.toml {ONE_ON_EACH} --results runs -o array.sh
        bash array.sh
        sbatch --ntasks=2 --ntasks-per-node=1 "$1" a.toml study
        {UNTIL_IDLE}
    """
    on_cluster(script, ROOT / "slurm" / "scaling.sh", NODES="2")
    assert_collected("runs")
    assert len(set(heom_mpi.load("runs/point-00000.h5").details["timing"]["host"])) == 2
    assert len(set(heom_mpi.load("study/strong-2-ranks.h5").details["timing"]["host"])) == 2
    assert json.loads(Path("study/scaling.json").read_text())[1]["ranks"] == 2


@pytest.mark.slow
def test_a_group_across_nodes_goes_on_after_its_first_node_dies():
    """SLURM requeues the job, which takes over the lock of its dead self."""
    script = f"""
        job=$(heom-mpi slurm a.toml {ONE_ON_EACH} | sbatch --parsable)
        until [ -e a.h5 ]; do sleep 0.05; done
        kill -KILL "$(cat "$CLUSTER/node1.pid")"
        test -e a.h5.lock
        scontrol update NodeName=node1 State=down Reason=dead  # as SLURM does after five minutes
        until [ "$(squeue --noheader --format=%T)" = PENDING ]; do sleep 0.2; done
        sleep 2
        while compgen -G "$CLUSTER/spool-node2/stepd.slurm.pmix.*" >/dev/null; do sleep 0.2; done
        scontrol update JobId="$job" StartTime=now
        {UNTIL_IDLE}
    """
    write("a.toml", METAL)
    on_cluster(script, NODES="3")
    assert_equals_qmc("a.h5")
    result = heom_mpi.load("a.h5")
    assert list(result.details["timing"]["host"]) == ["node2", "node3"]
    assert next(Path().glob("slurm-*.out")).read_text().count("\n   1 ") == 1


def test_a_new_job_takes_the_lock_of_an_ended_one_on_another_node_but_not_of_a_living_one():
    script = """
        hold='import time; from pathlib import Path; from heom_mpi.io.storage.lock import OutputLock
with OutputLock(Path("a.h5")): time.sleep(600)'
        printf '%s' "$hold" >hold.py
        job=$(sbatch --parsable --nodelist=node1 --wrap "python hold.py")
        until [ -s a.h5.lock ]; do sleep 0.05; done
        srun --nodelist=node2 heom-mpi run a.toml 2>refusal && exit 1
        scancel --full --signal=KILL "$job"
        while [ -n "$(squeue --noheader)" ]; do sleep 0.2; done
        test -e a.h5.lock
        srun --nodelist=node2 heom-mpi run a.toml
    """
    write("a.toml", f"{IMPURITY}[solver]\ncap = 9\n")
    on_cluster(script, NODES="2")
    assert "on node1 is writing it" in Path("refusal").read_text()
    assert heom_mpi.load("a.h5").converged


@pytest.mark.parametrize(
    "launcher", [f"srun --mpi={PLUGIN}", pytest.param("mpirun", marks=pytest.mark.slow)]
)
def test_only_rank_0_needs_the_files_and_each_node_counts_its_own_memory(launcher):
    """Two ranks share the first node, and the second has one."""
    write("bath.dat", "".join(f"{w / 10} {1 / (1 + w * w / 100)}\n" for w in range(-300, 301)))
    config = "[model]\nU = 3.0\ntemperature = 0.3\n[bath]\nfile = 'bath.dat'\n"
    write("a.toml", f"{config}[solver]\ncap = 9\n[sweep]\nmodel.field = [0.0, 0.1]\n")
    write("large.toml", config.replace("U =", "orbitals = 3\nU =") + "[solver]\ncap = 16\n")
    job = f"""#!/bin/bash -e
        cp a.toml bath.dat "$SCRATCH"
        {launcher} -n 3 heom-mpi sweep "$SCRATCH/a.toml" -o "$SCRATCH/runs"
        cp -r "$SCRATCH/runs" .
        {launcher} -n 3 heom-mpi run large.toml 2>refusal || true
    """
    write("job.sh", job)
    on_cluster("sbatch --wait --nodes=2 --ntasks=3 --mem-per-cpu=1000M job.sh", NODES="2")
    result = heom_mpi.load("runs/point-00001.h5")
    assert result.converged and len(set(result.details["timing"]["host"])) == 2
    assert "a rank has 0.944 GB" in Path("refusal").read_text()
