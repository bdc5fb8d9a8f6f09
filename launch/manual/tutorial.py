"""Follow a tutorial word for word, and compare what it shows with what its commands print."""

import math
import re
import shlex
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from support.commands import ROOT, command
from support.private_slurm import UNTIL_IDLE

from manual.pages import DOCS, FIGURES

BLOCK = re.compile(r"(<!-- slow -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
FIGURE = re.compile(r"\(figures/(.*?)\)")
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
WITH_ERROR = re.compile(rf"({NUMBER}) +\+- +({NUMBER})")
PRINTED_PRECISION = 1e-5  # a summary has six digits
INTERPRETERS = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
TIMEOUT = 3000


@dataclass(frozen=True)
class Step:
    """A block of commands, and the lines of its output that the page shows after it."""

    language: str
    code: str
    is_slow: bool
    shown: list[str]


def steps_of(text: str) -> list[Step]:
    """Returns a page's blocks of commands. A block of text shows the output of the last of them."""
    steps = []
    for slow, language, code in BLOCK.findall(text):
        if language in INTERPRETERS:
            steps.append(Step(language, code, bool(slow), shown=[]))
        elif language == "text" and steps:
            steps[-1].shown.extend(line for line in code.splitlines() if line.strip(" ."))
    return steps


def follow(steps: list[Step], folder: Path) -> list[str]:
    """Returns what each step prints in a folder.

    Steps that submit jobs run on a private SLURM, where each waits for the queue to empty.
    """
    submits = any("sbatch" in step.code for step in steps)
    cluster = [ROOT / "slurm" / "private-cluster"] if submits else []
    with tempfile.TemporaryDirectory() as scratch:
        logs = [Path(scratch, str(number)) for number in range(len(steps))]
        script = ["set -o pipefail"]
        for step, log in zip(steps, logs, strict=True):
            line = shlex.join([*INTERPRETERS[step.language], step.code])
            script.append(f"{line} 2>&1 | tee {shlex.quote(str(log))}")
            if submits:
                script.append(UNTIL_IDLE)
        command("\n".join(script), program=[*cluster, "bash", "-ec"], cwd=folder, timeout=TIMEOUT)
        return [log.read_text("utf-8") for log in logs]


def is_printed(shown: str, output: str) -> bool:
    """Returns whether the output has a line with the words of the shown one, and its results.

    A result is a ``value +- error``, and may be off by twice the shown error. Other numbers, such
    as times, are free. A shown line that ends in "..." stands for the start of a line.
    """
    words = _words(shown.removesuffix("..."))
    length = len(words) if shown.endswith("...") else None
    return any(
        _words(line)[:length] == words and _has_results(line, shown) for line in output.splitlines()
    )


def _words(line: str) -> list[str]:
    """Returns the words of a line, with # for each number."""
    return re.sub(NUMBER, "#", line).split()


def _has_results(line: str, shown: str) -> bool:
    """Returns whether a line with the shown one's words also has its values, within the errors."""
    pairs = zip(WITH_ERROR.findall(line), WITH_ERROR.findall(shown), strict=False)
    return all(
        math.isclose(
            float(found), float(value), rel_tol=PRINTED_PRECISION, abs_tol=2 * float(error)
        )
        for (found, _), (value, error) in pairs
    )


def draw_figures(page: str, folder: Path) -> None:
    """Follows a tutorial in an emptied folder, and copies its figures into the manual.

    Those that the gallery shows too are left to the gallery.
    """
    text = (DOCS / page).read_text("utf-8")
    of_gallery = FIGURE.findall((DOCS / "gallery.md").read_text("utf-8"))
    names = set(FIGURE.findall(text)) - set(of_gallery)
    if not names:
        return
    shutil.rmtree(folder)
    folder.mkdir()
    follow(steps_of(text), folder)
    for name in names:
        shutil.copy(folder / name, FIGURES)
