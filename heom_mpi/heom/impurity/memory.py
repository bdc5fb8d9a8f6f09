"""The memory that a hierarchy needs, and how to share it among ranks.

A group of ranks that shares the rows divides the memory. It gains little time, since every rank
reads nearly the whole vector in each product.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.problem import Settings

ENTRIES_PER_ROW = 25  # of a selection's generator
BASE_BYTES = 200e6  # Python, MPI, PETSc and the fit
SEARCH_BYTES = 50e6  # a selection's search works in chunks
BYTES_PER_ENTRY = 60  # 10 in the usual run, and the rest if a fallback solver assembles and factors
WAVE_BYTES = 500  # of a projection, for each row of a channel, while it takes in a wave
POINT_BYTES = 80  # of a projection, for each row of a channel and each point
OPTIONAL_PER_ROW = 1500  # optional bytes, for more solution vectors that speed up the last solve
USABLE_MEMORY = 0.9  # the rest covers the error of these figures
LARGEST = 2**31 // 16  # unknowns and their links are numbered with 32-bit integers
COUNTLESS = 1e12  # more unknowns are not counted exactly
OF_MEMORY = "GB of memory per rank"  # a sweep knows a lack of memory by these words


class TooLarge(InputError):
    """A hierarchy that does not fit. If they are known, a rank ``needed`` so many bytes."""

    def __init__(self, message: str, needed: float | None = None) -> None:
        super().__init__(message)
        self.needed = needed


@dataclass(frozen=True, kw_only=True)
class Bytes:
    """Memory, by the ranks that hold it. ``launch/benchmark memory`` tests the figures below."""

    on_each: float  # the numbering, the state, and the whole solutions that a search reads
    in_group: float  # generators and Krylov vectors, whose rows a group's ranks divide
    among_all: float  # a search's finds; later a projection's vectors, or a fallback solver
    on_root: float  # the pinned solutions, and other whole vectors

    def times(self, count: float) -> "Bytes":
        """Returns the memory of so many unknowns, if this is that of one."""
        return Bytes(**{name: count * part for name, part in asdict(self).items()})


PER_UNKNOWN = Bytes(on_each=120, in_group=1400, among_all=0, on_root=100)  # and BYTES_PER_ENTRY
PER_ORBIT = Bytes(on_each=420, in_group=300, among_all=1400, on_root=350)  # of a selection


@dataclass(frozen=True)
class Size:
    """The size of a hierarchy.

    ``unknowns`` counts the sector of a†rho, before any symmetry. The other fields are estimates.
    """

    unknowns: float
    rows: float  # of one sector's generator
    entries: float  # of one sector's generator
    memory: Bytes  # without BASE_BYTES

    @classmethod
    def of_counted(cls, unknowns: float, entries_per_row: float) -> "Size":
        """Returns the size of a hierarchy by tier or by weight."""
        in_group = PER_UNKNOWN.in_group + entries_per_row * BYTES_PER_ENTRY
        memory = replace(PER_UNKNOWN, in_group=in_group).times(unknowns)
        return cls(unknowns, unknowns, unknowns * entries_per_row, memory)

    @classmethod
    def of_listed(cls, unknowns: float, orbits: float) -> "Size":
        """Returns the size of a selection with so many ``orbits`` in all sectors."""
        memory = PER_ORBIT.times(orbits)
        memory = replace(memory, on_each=memory.on_each + SEARCH_BYTES)
        rows = orbits / 2
        return cls(unknowns, rows, ENTRIES_PER_ROW * rows, memory)

    def bytes_per_rank(self, group_size: int = 1, ranks: int = 1, neighbours: int = 1) -> float:
        """Returns what a rank needs, if rank 0 can draw on the memory of so many ``neighbours``."""
        memory = self.memory
        divided = memory.in_group / group_size + memory.among_all / ranks
        return BASE_BYTES + memory.on_each + divided + memory.on_root / neighbours

    def optional_bytes(self, group_size: int) -> float:
        """Returns what a rank takes beyond its need, if it may."""
        return self.rows / group_size * OPTIONAL_PER_ROW

    def most_points(self, channels: int, spare: float) -> int:
        """Returns how many points fit into each channel's projection, with all ranks' ``spare``."""
        per_row = (self.memory.among_all + spare) / max(1, channels * self.rows)
        return max(0, int((per_row - WAVE_BYTES) / POINT_BYTES))


@dataclass(frozen=True)
class Machine:
    """The ranks of a run, and their memory.

    ``shares_rows`` says whether the back end lets a group divide a generator. ``neighbours``
    counts the ranks, with rank 0, that draw on the memory of rank 0's node without own limits.
    """

    ranks: int
    bytes_per_rank: float
    shares_rows: bool
    neighbours: int = 1

    @classmethod
    def of(cls, hosts: Sequence[tuple[str, float, float]], shares_rows: bool) -> "Machine":
        """Returns the machine whose ranks have these host names, nodes' memories and own limits."""
        on_node = Counter(name for name, _, _ in hosts)
        memory = min(min(node / on_node[name], process) for name, node, process in hosts)
        name, node, process = hosts[0]
        return cls(
            ranks=len(hosts),
            bytes_per_rank=USABLE_MEMORY * memory,
            shares_rows=shares_rows,
            neighbours=on_node[name] if process >= node else 1,
        )

    def need(self, size: Size, group_size: int, settings: Settings) -> float:
        """Returns what a rank needs for a hierarchy. ``memory_gb`` binds each rank alone."""
        neighbours = self.neighbours if settings.memory_gb is None else 1
        return size.bytes_per_rank(group_size, self.ranks, neighbours)

    def group_sizes(self, settings: Settings) -> list[int]:
        """Returns the sizes that a group may have, in ascending order."""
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
        """Returns the bytes that a rank may use."""
        return self.bytes_per_rank if settings.memory_gb is None else settings.memory_gb * 1e9

    def holds_all(self, sizes: Sequence[Size], settings: Settings) -> bool:
        """Returns whether a rank has room for several hierarchies at once, and for their growth."""
        smallest_group = self.group_sizes(settings)[0]
        needed = sum(self.need(size, smallest_group, settings) - BASE_BYTES for size in sizes)
        return BASE_BYTES + 2 * needed <= self.limit(settings)

    def most_orbits(self, settings: Settings) -> int:
        """Returns the most orbits of a selection that fit, in the largest group."""
        largest = self.group_sizes(settings)[-1]
        none, one = (self.need(Size.of_listed(0, count), largest, settings) for count in (0, 1))
        return int(min(max((self.limit(settings) - none) / (one - none), 0), LARGEST))

    def group_size(self, size: Size, settings: Settings) -> int:
        """Returns the fewest ranks that can hold a generator together, since rows scale poorly."""
        choices = self.group_sizes(settings)
        limit = self.limit(settings)
        most = most_unknowns(settings)
        for choice in choices:
            needed = self.need(size, choice, settings)
            if needed <= limit and size.unknowns <= most:
                return choice
        raise TooLarge(_refusal(size, needed, limit, most, settings), needed)


def most_unknowns(settings: Settings) -> int:
    """Returns the limit on a sector's unknowns: the user's, or what 32-bit numbers allow."""
    return min(LARGEST, settings.max_unknowns or LARGEST)


def _refusal(size: Size, needed: float, limit: float, most: int, settings: Settings) -> str:
    """Returns the message for a hierarchy that is too large, with the key that would help."""
    memory = f"needs about {needed / 1e9:.3g} {OF_MEMORY}, but a rank has {limit / 1e9:.3g} GB"
    if not size.unknowns:  # a selection has not begun, and no accuracy makes its start smaller
        more = "raise solver.memory_gb" if settings.memory_gb else "give each rank more memory"
        return f"even the smallest hierarchy {memory}; {more}"
    key = settings.fixed_by
    advice = (
        f"lower solver.{key}, or use solver.accuracy in its place"
        if key
        else "loosen solver.accuracy"
    )
    count = f"{size.unknowns:,.0f}" if size.unknowns < COUNTLESS else f"over {COUNTLESS:.0e}"
    if needed <= limit:
        return f"the hierarchy has {count} unknowns, above the limit of {most:,}; {advice}"
    return f"the hierarchy has {count} unknowns and {memory}; {advice}, or use more nodes"
