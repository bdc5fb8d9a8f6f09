"""Launch the runs of a scaling study, here or as one SLURM job."""

import os
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from heom_mpi.app.batch import slurm
from heom_mpi.app.batch.launchers import working_launcher
from heom_mpi.app.batch.scaling import Speedup, StageTimes, projected, speedups
from heom_mpi.errors import HeomError
from heom_mpi.io.config.tables import Config
from heom_mpi.io.storage.archive import load
from heom_mpi.parallel.world import SIMULATE

FINISHED_EXIT_CODES = (0, 3)  # the exit codes of a run that has written its whole result
# The environment of a simulation. The last two variables make Open MPI allow more ranks than cores.
SIMULATION_ENVIRONMENT = {
    SIMULATE: "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A study's table, and the times of its ``strong`` runs, which may be simulated."""

    rows: list[Speedup]
    strong: list[StageTimes]
    converged: bool  # all runs
    has_older_runs: bool  # of a release that did not time its tasks


@dataclass(frozen=True, kw_only=True)
class ScalingStudy:
    """The runs of one config on several numbers of ranks, whose results go into ``folder``.

    The strong study repeats the same run, and the weak one solves frequencies in proportion to the
    ranks. With ``simulate`` there is only a strong study, timed by ``parallel/simulation.py``.

    ``config_words`` name the config on a command line, and ``counts`` are the ascending numbers of
    ranks. ``launcher`` is srun or mpirun, and ``force`` repeats the runs that the folder has.
    """

    config: Config
    config_words: Sequence[str]
    counts: Sequence[int]
    folder: Path
    launcher: str
    force: bool
    simulate: bool

    def run(self, announce: Callable[[str], None]) -> Findings:
        """Returns the measured and the projected speed-ups, after making the missing runs."""
        studies = ("simulation",) if self.simulate else ("strong", "weak")
        runs: dict[str, list[StageTimes]] = {study: [] for study in studies}
        converged = True
        for study in studies:
            for ranks in self.counts:
                growth = ranks / self.counts[0] if study == "weak" else 1
                points = round(self.config.settings.frequencies * growth)
                announce(f"{study}: {ranks} rank(s), {points} frequencies")
                result = load(self._launch(study, ranks, points))
                converged &= result.converged
                runs[study].append(StageTimes.of(result))
        rows = [row for study in studies for row in speedups(study, runs[study], runs[study][0])]
        strong = runs[studies[0]]
        if not self.simulate:
            rows += speedups("projection", projected(strong[-1]), strong[0])
        has_older_runs = any(run.longest_tasks is None for each in runs.values() for run in each)
        return Findings(
            rows=rows, strong=strong, converged=converged, has_older_runs=has_older_runs
        )

    def submit(self, allocation: slurm.Allocation) -> tuple[int, str]:
        """Runs the study as one SLURM job, and returns its exit code and log once it has ended."""
        words = ["scaling", *self.config_words, "-o", str(self.folder)]
        words += ["--ranks", ",".join(map(str, self.counts)), "--launcher", self.launcher]
        if self.force:
            words.append("--force")
        command = slurm.command(words)
        script = f"{allocation.header(['--output=scaling.log'])}{command}\n"
        done = subprocess.run(["sbatch", "--wait"], input=script.encode(), cwd=self.folder)
        log = self.folder / "scaling.log"
        return done.returncode, log.read_text(errors="replace") if log.exists() else ""

    @cached_property
    def _launcher(self) -> list[str]:
        """Returns the words that start the ranks. Within a job, srun gets a plugin that works."""
        in_job = self.launcher == "srun" and "SLURM_NTASKS" in os.environ
        return working_launcher("srun").split() if in_job else [self.launcher]

    def _launch(self, study: str, ranks: int, points: int) -> Path:
        """Returns the file of the study's run on so many ranks, after making or finishing it."""
        if study == "weak":
            output = self.folder / f"{ranks}-ranks-{points}-frequencies.h5"
        else:
            output = self.folder / f"{study}-{ranks}-ranks.h5"
        fresh = self.force
        if output.exists() and not fresh and "timing" not in load(output).details:
            fresh = True  # the times of an interrupted run would be incomplete
        words = ["run", *self.config_words]
        if study == "weak" and "method" not in self.config.tables["solver"]:
            # One Krylov space serves all frequencies, so only separate solves have work that grows.
            words.append("--set=solver.method=ksp")
        words.append(f"--set=solver.frequencies={points}")
        words += ["-o", str(output), "--force" if fresh else "--resume"]
        code = subprocess.run(
            [*self._launcher, "-n", str(ranks), *slurm.PROGRAM, *words],
            stdout=subprocess.DEVNULL,
            stdin=subprocess.DEVNULL,
            env=(SIMULATION_ENVIRONMENT if self.simulate else {}) | dict(os.environ),
        ).returncode
        if code not in FINISHED_EXIT_CODES:
            raise HeomError(f"the run on {ranks} rank(s) ended with exit code {code}")
        return output
