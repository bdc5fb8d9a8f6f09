"""A row of a table, and the call of ``measure.py``."""

import json
import subprocess
import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Measurement:
    name: str
    value: float
    detail: str


def measured(name: str, ranks: int = 1, **options: Any) -> dict[str, Any]:
    words = ["mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.measure", name]
    done = subprocess.run([*words, json.dumps(options)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)
