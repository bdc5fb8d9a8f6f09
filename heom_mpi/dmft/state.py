"""All that the loop carries from one iteration to the next."""

from dataclasses import dataclass, field

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.dmft.mixing import Mixing
from heom_mpi.dmft.order import Landau
from heom_mpi.dmft.potentials import Potentials


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopState:
    """The input of an iteration, and all that the loop remembers of the earlier ones.

    ``gamma`` is the bath of all impurities, and the ``ladder`` has their truncations. A checkpoint
    saves the fields by their names, so a new name needs an entry in ``io/storage/migration.py``.
    """

    gamma: Array
    potentials: Potentials
    searching: bool  # for the mu of a filling
    ladder: Ladder
    mixing: Mixing = field(default_factory=Mixing)
    next_potentials: Potentials | None = None  # those that go with the next bath
    landau: Landau | None = None  # while there is spontaneous magnetic order
    is_final: bool = False  # the next iteration solves on the real axis, with true residuals
    rates: tuple[float, ...] = ()  # slowest relaxation over the coupling, of each held solve
    residuals: tuple[float, ...] = ()  # on the present rung
    history: tuple[Step, ...] = ()
    earlier_iterations: int = 0  # iterations of earlier runs that ended unconverged
    bases: tuple[Array, ...] = ()  # of those shells whose flavours are not the user's
