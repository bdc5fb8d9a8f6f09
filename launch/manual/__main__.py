"""Regenerate the tables and figures in docs/. Run it again to resume.

It takes about an hour on two cores. The benchmarks need an otherwise idle machine.
"""

import argparse
import hashlib
import subprocess
import sys
from pathlib import Path

from benchmarks.suite import BENCHMARKS

import heom_mpi
from manual import api_page, diagrams, gallery, notebook, pages, speed_up, tutorial

PARTS = ("api", "diagrams", "notebook", "gallery", "tutorial", "paper", "campaign", "benchmarks")


def _run(module: str, *words: object, allowed: tuple[int, ...] = (0,)) -> None:
    code = subprocess.run([sys.executable, "-m", module, *map(str, words)]).returncode
    if code not in allowed:
        raise SystemExit(f"{module} ended with exit code {code}")


def _shown_benchmarks() -> list[str]:
    return [name for name in BENCHMARKS if name in pages.blocks()]


def _generated(part: str, folder: Path, jobs: int, wannier: Path | None) -> dict[str, str]:
    """Draw a part's figures, and return its blocks of text."""
    if part == "api":
        return {"api": api_page.reference()}
    if part == "gallery":
        return gallery.entries(folder, jobs)
    if part == "diagrams":
        diagrams.draw_all(pages.FIGURES)
    elif part == "notebook":
        _run("manual.notebook", notebook.PATH)
    elif part == "tutorial":
        for page in sorted(pages.DOCS.glob("*tutorial.md")):
            tutorial.draw_figures(page.name, folder)
    elif part == "paper":
        files = ("--wannier", wannier) if wannier else ()
        _run("reproduction", "--data", folder, "--figures", pages.FIGURES, "-j", jobs, *files)
    elif part == "campaign":  # a missed target belongs in the table too
        _run("random_campaign", "--data", folder, "-j", jobs, allowed=(0, 1))
    elif missing := [n for n in _shown_benchmarks() if not (folder / f"{n}.md").exists()]:
        _run("benchmarks", *missing, "--json", folder / "benchmarks.json", "--tables", folder)
    tables = {table.stem: table.read_text("utf-8") for table in folder.glob("*.md")}
    if "simulation" in tables:
        speed_up.draw(tables["simulation"], pages.FIGURES / "speed-up.png")
    return tables


def _default_folder() -> Path:
    """One for each state of the solver, so that no figure comes from an earlier one."""
    package = Path(heom_mpi.__file__).parent
    sources = sorted(path for ending in ("py", "toml") for path in package.rglob(f"*.{ending}"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return Path("docs-data", digest.hexdigest()[:8])


def main() -> None:
    parser = argparse.ArgumentParser(prog="launch/docs", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, help="keeps the runs; default: a folder in docs-data/")
    parser.add_argument("--wannier", type=Path, metavar="DIR", help="as for launch/paper")
    parser.add_argument("-j", "--jobs", type=int, default=2, help="runs at a time (default: 2)")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    for part in arguments.parts or PARTS:
        folder = (arguments.data or _default_folder()).resolve() / part
        folder.mkdir(parents=True, exist_ok=True)
        pages.fill(_generated(part, folder, arguments.jobs, arguments.wannier))
        print(f"{part}: done", flush=True)


if __name__ == "__main__":
    main()
