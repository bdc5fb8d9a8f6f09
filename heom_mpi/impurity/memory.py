"""The memory that a hierarchy needs, and how to share it among ranks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi.errors import InputError
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.costs import Workload
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.selection import Selection
from heom_mpi.krylov.passes import ENTRIES_PER_ROW

BASE_BYTES = 200e6  # Python, MPI, PETSc and the fit
ENTRIES_PER_FLAVOUR = 12  # in a row, besides one for each mode; measured, truncating by weight
BYTES_PER_ENTRY = 60  # 10 in the usual run, and the rest if a fallback solver assembles and factors
BYTES_PER_UNKNOWN = 1400  # Krylov and solution vectors
WELCOME_PER_UNKNOWN = 1500  # more solution vectors, which make the last solve faster
SHARED_BYTES_PER_UNKNOWN = 50  # the numbering, which every rank of a group holds, and ghosts
# Of a selection, whose sectors are not all solved at once. The search works in chunks.
BYTES_PER_ORBIT, SHARED_BYTES_PER_ORBIT, SEARCH_BYTES = 2150, 250, 50e6
USABLE_MEMORY = 0.9  # the rest covers the error of these figures
LARGEST = 2**31 // 16  # unknowns and their links are numbered with 32-bit integers


class TooLarge(InputError):
    """A hierarchy that does not fit."""


@dataclass(frozen=True)
class Size:
    unknowns: float
    entries: float  # estimated
    orbits: float | None = None  # of all sectors, if the unknowns are selected

    @classmethod
    def of(cls, environment: Environment, truncation: Truncation) -> "Size":
        unknowns = float(environment.unknowns(truncation)[-1])
        modes = max(map(len, truncation.costs))
        widest = max(map(len, truncation.blocks))
        if truncation.whole:
            return cls(unknowns=unknowns, entries=unknowns * (ENTRIES_PER_FLAVOUR * widest + modes))
        rates = environment.baths()[0].rates
        per_index = np.count_nonzero(rates) / len(rates) + 2 * widest
        per_row = 1 + min(truncation.budget, 4 * modes) * per_index
        return cls(unknowns=unknowns, entries=unknowns * per_row)

    @classmethod
    def of_selection(cls, selection: Selection, growth: float = 1.0) -> "Size":
        orbits = growth * selection.count
        return cls(
            unknowns=growth * selection.unknowns, entries=ENTRIES_PER_ROW * orbits, orbits=orbits
        )

    @property
    def sector_entries(self) -> float:
        return self.entries / (1 if self.orbits is None else 2)

    def bytes_per_rank(self, group_size: int) -> float:
        if self.orbits is not None:
            return BASE_BYTES + SEARCH_BYTES + self.orbits * _bytes_per_orbit(group_size)
        divided = self.entries * BYTES_PER_ENTRY + self.unknowns * BYTES_PER_UNKNOWN
        return BASE_BYTES + divided / group_size + self.unknowns * SHARED_BYTES_PER_UNKNOWN

    def welcome_bytes(self, group_size: int) -> float:
        """What a rank takes if it may."""
        rows = (self.unknowns if self.orbits is None else self.orbits / 2) / group_size
        return self.bytes_per_rank(group_size) + rows * WELCOME_PER_UNKNOWN


def _bytes_per_orbit(group_size: int) -> float:
    return BYTES_PER_ORBIT / group_size + SHARED_BYTES_PER_ORBIT


@dataclass(frozen=True)
class Machine:
    ranks: int
    bytes_per_rank: float
    shares_rows: bool

    @classmethod
    def of(cls, hosts: Sequence[tuple[str, float, float]], shares_rows: bool) -> "Machine":
        """``hosts`` has each rank's host name, its node's memory and its own limit."""
        on_node = Counter(name for name, _, _ in hosts)
        memory = min(min(node / on_node[name], process) for name, node, process in hosts)
        return cls(ranks=len(hosts), bytes_per_rank=USABLE_MEMORY * memory, shares_rows=shares_rows)

    def group_sizes(self, settings: Settings) -> list[int]:
        choices = [n for n in range(1, self.ranks + 1) if self.ranks % n == 0]
        if settings.ranks_per_group is not None:
            if settings.ranks_per_group not in choices:
                raise InputError(
                    f"solver.ranks_per_group = {settings.ranks_per_group} does not divide "
                    f"the {self.ranks} ranks of this run"
                )
            if settings.ranks_per_group > 1 and not self.shares_rows:
                raise InputError("solver.ranks_per_group above 1 needs PETSc")
            choices = [settings.ranks_per_group]
        elif not self.shares_rows:
            choices = [1]
        return choices

    def limit(self, settings: Settings) -> float:
        return self.bytes_per_rank if settings.memory_gb is None else settings.memory_gb * 1e9

    def most_orbits(self, settings: Settings) -> int:
        """Of a selection, in the largest group."""
        free = self.limit(settings) - BASE_BYTES - SEARCH_BYTES
        return int(np.clip(free / _bytes_per_orbit(self.group_sizes(settings)[-1]), 0, LARGEST))

    def group_size(self, size: Size, settings: Settings, work: Workload) -> int:
        """The ranks per generator that do the work soonest, among those that fit."""
        choices, limit = self.group_sizes(settings), self.limit(settings)
        most = most_unknowns(settings)
        fitting = [n for n in choices if size.bytes_per_rank(n) <= limit and size.unknowns <= most]
        if not fitting:
            raise TooLarge(_refusal(size, size.bytes_per_rank(choices[-1]), limit, most, settings))
        return self.fastest(size, fitting, work)

    def fastest(self, size: Size, group_sizes: list[int], work: Workload) -> int:
        return min(group_sizes, key=lambda n: work.time(size.sector_entries, self.ranks, n))


def most_unknowns(settings: Settings) -> int:
    return min(LARGEST, settings.max_unknowns or LARGEST)


def _refusal(size: Size, needed: float, limit: float, most: int, settings: Settings) -> str:
    if settings.level is not None:
        advice = "lower solver.level, or use solver.accuracy in its place"
    else:
        advice = "loosen solver.accuracy" if settings.cap is None else "lower solver.cap"
    count = f"{size.unknowns:,.0f}" if size.unknowns < 1e12 else f"{size.unknowns:.1e}"
    if needed <= limit:
        return f"the hierarchy has {count} unknowns, above the limit of {most:,}; {advice}"
    return (
        f"the hierarchy has {count} unknowns and needs about {needed / 1e9:.3g} GB of memory per "
        f"rank, but a rank has {limit / 1e9:.3g} GB; {advice}, raise the temperature, "
        "or use more nodes"
    )
