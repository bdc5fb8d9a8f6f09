"""Run each shipped example as a user would, and draw it."""

import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import heom_mpi
from heom_mpi.results.result import total_seconds
from manual.pages import FIGURES

EXAMPLES = sorted((Path(heom_mpi.__file__).parent / "examples").glob("*.toml"))
TIMED_ELSEWHERE = ("bethe", "didv", "resistivity")  # by the benchmarks, on two ranks


def _command(*words: str | Path) -> None:
    subprocess.run(
        [sys.executable, "-m", "heom_mpi", *words], check=True, stdout=subprocess.DEVNULL
    )


def _entry(config: Path, folder: Path) -> str:
    name, is_sweep = config.stem, "sweep" in tomllib.loads(config.read_text("utf-8"))
    output = folder / (name if is_sweep else f"{name}.h5")
    _command(*(["sweep"] if is_sweep else ["run", "--resume"]), config, "-o", output)
    if is_sweep:
        _command("collect", output)
    _command("plot", output, "-o", FIGURES / f"{name}.png")
    picture = f"![{name}](figures/{name}.png)"
    if name in TIMED_ELSEWHERE:
        return picture
    results = [
        heom_mpi.load(path) for path in (output.glob("point-*.h5") if is_sweep else [output])
    ]
    points = f" for {len(results)} points" if is_sweep else ""
    return f"{picture}\n\n{sum(map(total_seconds, results)):.1f} s{points}."


def entries(folder: Path, jobs: int) -> dict[str, str]:
    with ThreadPoolExecutor(jobs) as pool:
        texts = pool.map(lambda config: _entry(config, folder), EXAMPLES)
        return {f"example-{c.stem}": text for c, text in zip(EXAMPLES, texts, strict=True)}
