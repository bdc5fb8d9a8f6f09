"""The memory that a hierarchy needs, and how to share it among ranks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from heom_mpi.errors import InputError
from heom_mpi.impurity.problem import Settings

ENTRIES_PER_ROW = 25  # of a selection's generator
BASE_BYTES = 200e6  # Python, MPI, PETSc and the fit
BYTES_PER_ENTRY = 60  # 10 in the usual run, and the rest if a fallback solver assembles and factors
BYTES_PER_UNKNOWN = 1400  # Krylov and solution vectors
WELCOME_PER_UNKNOWN = 1500  # more solution vectors, which make the last solve faster
SHARED_BYTES_PER_UNKNOWN = 50  # the numbering, which every rank of a group holds, and ghosts
# Of a selection, whose sectors are not all solved at once. The search works in chunks.
BYTES_PER_ORBIT, SHARED_BYTES_PER_ORBIT, SEARCH_BYTES = 2150, 250, 50e6
USABLE_MEMORY = 0.9  # the rest covers the error of these figures
LARGEST = 2**31 // 16  # unknowns and their links are numbered with 32-bit integers
COUNTLESS = 1e12  # more unknowns are not counted exactly


class TooLarge(InputError):
    """A hierarchy that does not fit."""


@dataclass(frozen=True)
class Size:
    """``unknowns`` are those of the sector of a†rho, before any symmetry. The rest is estimated."""

    unknowns: float
    rows: float  # of one sector's generator
    entries: float  # likewise
    divided_bytes: float  # among the ranks of a group
    bytes_on_each: float

    @classmethod
    def of_counted(cls, unknowns: float, entries_per_row: float) -> "Size":
        divided = unknowns * (entries_per_row * BYTES_PER_ENTRY + BYTES_PER_UNKNOWN)
        on_each = BASE_BYTES + unknowns * SHARED_BYTES_PER_UNKNOWN
        return cls(unknowns, unknowns, unknowns * entries_per_row, divided, on_each)

    @classmethod
    def of_listed(cls, unknowns: float, orbits: float) -> "Size":
        """With so many ``orbits`` in all sectors."""
        on_each = BASE_BYTES + SEARCH_BYTES + orbits * SHARED_BYTES_PER_ORBIT
        rows = orbits / 2
        return cls(unknowns, rows, ENTRIES_PER_ROW * rows, orbits * BYTES_PER_ORBIT, on_each)

    def bytes_per_rank(self, group_size: int) -> float:
        return self.bytes_on_each + self.divided_bytes / group_size

    def welcome_bytes(self, group_size: int) -> float:
        """What a rank takes if it may."""
        return self.bytes_per_rank(group_size) + self.rows / group_size * WELCOME_PER_UNKNOWN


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

    def holds_all(self, sizes: Sequence[Size], settings: Settings) -> bool:
        """Returns whether a rank has room for several hierarchies at once, and for their growth."""
        smallest_group = self.group_sizes(settings)[0]
        needed = sum(size.bytes_per_rank(smallest_group) - BASE_BYTES for size in sizes)
        return BASE_BYTES + 2 * needed <= self.limit(settings)

    def most_orbits(self, settings: Settings) -> int:
        """Of a selection, in the largest group."""
        free = self.limit(settings) - BASE_BYTES - SEARCH_BYTES
        each = BYTES_PER_ORBIT / self.group_sizes(settings)[-1] + SHARED_BYTES_PER_ORBIT
        return int(min(max(free / each, 0), LARGEST))

    def group_size(self, size: Size, settings: Settings) -> int:
        """Returns the fewest ranks that can hold a generator together, since rows scale poorly."""
        choices, limit = self.group_sizes(settings), self.limit(settings)
        most = most_unknowns(settings)
        fitting = [n for n in choices if size.bytes_per_rank(n) <= limit and size.unknowns <= most]
        if not fitting:
            raise TooLarge(_refusal(size, size.bytes_per_rank(choices[-1]), limit, most, settings))
        return fitting[0]


def most_unknowns(settings: Settings) -> int:
    return min(LARGEST, settings.max_unknowns or LARGEST)


def _refusal(size: Size, needed: float, limit: float, most: int, settings: Settings) -> str:
    key = settings.fixed_by
    advice = (
        f"lower solver.{key}, or use solver.accuracy in its place"
        if key
        else "loosen solver.accuracy"
    )
    count = f"{size.unknowns:,.0f}" if size.unknowns < COUNTLESS else f"over {COUNTLESS:.0e}"
    if needed <= limit:
        return f"the hierarchy has {count} unknowns, above the limit of {most:,}; {advice}"
    return (
        f"the hierarchy has {count} unknowns and needs about {needed / 1e9:.3g} GB of memory per "
        f"rank, but a rank has {limit / 1e9:.3g} GB; {advice}, or use more nodes"
    )
