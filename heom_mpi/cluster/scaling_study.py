"""Launch the runs of a scaling study, here or as one SLURM job."""

import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from heom_mpi.cluster import slurm
from heom_mpi.cluster.scaling import Speedup, StageTimes, projected, speedups
from heom_mpi.config.tables import Config
from heom_mpi.errors import HeomError
from heom_mpi.storage.archive import load

FINISHED = (0, 3)  # the exit codes of a run that has written its whole result


@dataclass(frozen=True, kw_only=True)
class ScalingStudy:
    """Strong: the same run on more ranks. Weak: frequencies in proportion to the ranks.

    ``config_words`` name the config on a command line, and ``counts`` are the ascending ranks.
    """

    config: Config
    config_words: Sequence[str]
    counts: Sequence[int]
    folder: Path
    launcher: str
    force: bool

    def run(self, announce: Callable[[str], None]) -> tuple[list[Speedup], bool]:
        """The measured and the projected speed-ups, and whether every run converged."""
        runs: dict[str, list[StageTimes]] = {"strong": [], "weak": []}
        converged = True
        for study, ranks in ((study, ranks) for study in runs for ranks in self.counts):
            growth = ranks / self.counts[0] if study == "weak" else 1
            points = round(self.config.settings.frequencies * growth)
            announce(f"{study} scaling: {ranks} rank(s), {points} frequencies")
            # The first weak run is the first strong one.
            fresh = self.force and (study == "strong" or growth > 1)
            result = load(self._launch(ranks, points, fresh))
            converged &= result.converged
            runs[study].append(StageTimes.of(result))
        runs["projection"] = projected(runs["strong"][-1])
        base = runs["strong"][0]
        return [
            row for name, times in runs.items() for row in speedups(name, times, base)
        ], converged

    def submit(self, allocation: slurm.Allocation) -> tuple[int, str]:
        """Run the study as one job, and wait for its exit code and log."""
        words = ["scaling", *self.config_words, "-o", str(self.folder)]
        words += ["--ranks", ",".join(map(str, self.counts)), "--launcher", self.launcher]
        command = slurm.command(words + ["--force"] * self.force)
        script = f"{allocation.header(['--output=scaling.log'])}{command}\n"
        done = subprocess.run(["sbatch", "--wait"], input=script.encode(), cwd=self.folder)
        log = self.folder / "scaling.log"
        return done.returncode, log.read_text(errors="replace") if log.exists() else ""

    def _launch(self, ranks: int, points: int, fresh: bool) -> Path:
        output = self.folder / f"{ranks}-ranks-{points}-frequencies.h5"
        if output.exists() and not fresh and "timing" not in load(output).details:
            fresh = True  # the times of an interrupted run would be incomplete
        # One Krylov space serves all frequencies, so only separate solves can show their scaling.
        method = [] if "method" in self.config.tables["solver"] else ["--set=solver.method=ksp"]
        words = ["run", *self.config_words, *method, f"--set=solver.frequencies={points}"]
        words += ["-o", str(output), "--force" if fresh else "--resume"]
        code = subprocess.run(
            [self.launcher, "-n", str(ranks), *slurm.PROGRAM, *words],
            stdout=subprocess.DEVNULL,
            stdin=subprocess.DEVNULL,
        ).returncode
        if code not in FINISHED:
            raise HeomError(f"the run on {ranks} rank(s) ended with exit code {code}")
        return output
