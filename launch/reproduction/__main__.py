"""Compute what is missing, draw the figures and print the tables. Run it again to resume."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from reproduction import figures, materials, orbitals, transition, validation
from reproduction.store import Store

STUDIES = {  # the longest first; hund reports the peak memory of its process
    "hund": lambda store, _: materials.hund_table(store),
    "phase-diagram": transition.phase_diagram,
    "materials": lambda store, _: materials.wannier_table(store),
    "qmc": lambda store, _: validation.qmc_table(store),
    "coexistence": figures.coexistence,
    "fits": figures.fits,
    "levels": figures.levels,
    "iterations": figures.iterations,
    "interaction": figures.interaction,
    "temperature": figures.temperature,
    "fermi-level": figures.fermi_level,
    "orbitals": lambda store, _: orbitals.shell_table(store),
    "cooling": lambda store, _: validation.cooling_table(store),
}


def study(name: str, store: Store, pictures: Path) -> str:
    table = "\n".join(STUDIES[name](store, pictures))
    if table:
        (store.folder / f"{name}.md").write_text(f"{table}\n", "utf-8")
    return f"\n{name}: done\n{table}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="launch/paper", description=__doc__)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"default: all of {', '.join(STUDIES)}"
    )
    parser.add_argument("--data", type=Path, default=Path("paper-data"), help="default: paper-data")
    parser.add_argument("--figures", type=Path, help="default: the data's folder")
    parser.add_argument("--wannier", type=Path, metavar="DIR", help="has the files for materials")
    parser.add_argument("-j", "--jobs", type=int, default=2, help="studies at a time (default: 2)")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()}; choose from {', '.join(STUDIES)}")
    store = Store(arguments.data.resolve(), arguments.wannier)
    pictures, names = arguments.figures or arguments.data, arguments.studies or STUDIES
    if "materials" in arguments.studies and store.wannier is None:
        parser.error("materials needs --wannier DIR, with srvo3_hr.dat and sr2ruo4_hr.dat")
    for folder in (store.folder, pictures):
        folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for future in [pool.submit(study, name, store, pictures) for name in names]:
            print(future.result(), flush=True)


if __name__ == "__main__":
    main()
