"""The plot of speed-up against ranks, from the tables of the simulations."""

import re
from pathlib import Path

from heom_mpi.results.panels import panels

ROW = re.compile(r"\| (.+), (\d+) ranks, (measured|simulated) \| (\S+) \|")
STYLES = {"measured": {"marker": "o"}, "simulated": {"marker": "^", "ls": "--", "mfc": "none"}}


def draw(table: str, path: Path) -> None:
    figure, (axis,) = panels(1, 1, height=3.8)
    rows = [((name, way), int(ranks), float(gain)) for name, ranks, way, gain in ROW.findall(table)]
    counts = sorted({1, *(row[1] for row in rows)})
    axis.plot(counts, counts, ":", color="0.5", label="ideal")
    for number, name in enumerate(dict.fromkeys(row[0][0] for row in rows)):
        for way, style in STYLES.items():
            points = [(1, 1.0), *((n, gain) for key, n, gain in rows if key == (name, way))]
            if len(points) > 1:
                axis.plot(
                    *zip(*points, strict=True), color=f"C{number}", label=f"{name}, {way}", **style
                )
    axis.set(xscale="log", yscale="log", xlabel="ranks", ylabel="speed-up")
    axis.minorticks_off()
    axis.set_xticks(counts, map(str, counts))
    axis.set_yticks(counts, map(str, counts))
    axis.legend(fontsize="small")
    figure.savefig(path)
