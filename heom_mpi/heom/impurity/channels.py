"""The correlation functions that need a solve of their own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.heom.hierarchy.sector import element_changes
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import Symmetry


class SectorKey(NamedTuple):
    """What fixes a channel's unknowns and generator, so that channels with one key share them.

    The fields are those of ``Channel``.
    """

    change: tuple[int, ...]
    particle_hole: Symmetry | None
    symmetries: tuple[Symmetry, ...]
    column: int | None = None
    keeps_trace: bool = False


@dataclass(frozen=True, eq=False)
class Channel:
    """One function that a solve gives, of the operators A = ``probe`` and B = ``source``:

        -i int_0^inf dt exp(izt) (sides[0] <A(t) B> + sides[1] <B A(t)>).

    B changes the occupations by ``change``. If a ``particle_hole`` symmetry keeps the
    channel, its value at -z* is minus the conjugate of that at z, and the generator is real.
    ``unit`` is the typical size of <A B>. If orbitals mix, several columns of G have one change.
    Then ``column`` is the flavour that B creates, so that each can have unknowns of its own.
    """

    name: str
    probe: Array
    source: Array
    sides: tuple[float, float]
    change: tuple[int, ...]
    symmetries: tuple[Symmetry, ...]  # of the solution: some that leave B as it is
    particle_hole: Symmetry | None = None
    unit: float = 1.0
    column: int | None = None
    keeps_trace: bool = False  # the source has a trace, which the generator must not pin

    @property
    def sector(self) -> SectorKey:
        """Returns the key of the unknowns in which this channel is solved."""
        return SectorKey(*(getattr(self, field) for field in SectorKey._fields))


# Channels that differ only in their probes, so that one solution gives them all.
Column = tuple[Channel, ...]

# Gives the channels to solve in place of G, for a structure and a density matrix.
OtherChannels = Callable[[Structure, Array], list[Channel]]


@dataclass(frozen=True)
class Element:
    """G[row, column] is the named ``channel``, or if ``reflected`` its particle-hole image."""

    row: int
    column: int
    channel: str
    reflected: bool


def green_channels(model: LocalModel, structure: Structure) -> tuple[list[Channel], list[Element]]:
    """Returns one channel for each class of equivalent elements of G, and the nonzero elements.

    The channels lie in as few columns as can be, and each column begins with its diagonal element.
    """
    classes = {f: flavours for flavours in structure.charges.flavour_classes() for f in flavours}
    elements = []
    rows_of_column: dict[int, list[int]] = {}
    for column, flavours in classes.items():
        for row in flavours:
            first = structure.first_equal(column, row)
            if first is None or first[1] not in classes[first[0]]:
                continue  # it vanishes
            first_column, first_row, reflected = first
            name = f"G[{first_row},{first_column}]"
            elements.append(Element(row=row, column=column, channel=name, reflected=reflected))
            rows_of_column.setdefault(first_column, [first_column]).append(first_row)
    a = model.annihilators
    units = structure.charges.reduce(np.eye(model.flavours, dtype=int))
    channels = [
        Channel(
            name=f"G[{row},{column}]",
            probe=a[row],
            source=a[column].T,
            sides=(1, 1),
            change=tuple(units[column].tolist()),
            symmetries=structure.keeping(a[column].T),
            particle_hole=structure.particle_hole(classes[column]),
            column=column if len(classes[column]) > 1 else None,
        )
        for column, rows in rows_of_column.items()
        for row in dict.fromkeys(rows)
    ]
    return channels, elements


def columns_of(channels: Iterable[Channel]) -> list[Column]:
    """Returns the channels, with those of one column of G together. Any other stands alone."""
    found: dict[int | Channel, list[Channel]] = {}
    for channel in channels:
        found.setdefault(channel if channel.column is None else channel.column, []).append(channel)
    return [tuple(column) for column in found.values()]


def operator_channels(
    name: str, probe: Array, source: Array, sides: tuple[float, float], structure: Structure
) -> list[Channel]:
    """Returns channels that sum to the function of two operators, one per charge sector of B."""
    changes = structure.charges.reduce(element_changes(structure.charges.flavours))
    unit = float(np.linalg.norm(probe, 2) * np.linalg.norm(source, 2))
    channels = []
    for number, change in enumerate(np.unique(changes[source.ravel() != 0], axis=0)):
        inside = (changes == change).all(axis=1).reshape(source.shape)
        if (probe.T * inside).any():
            key = tuple(change.tolist())
            channels.append(
                Channel(
                    name=f"{name}#{number}",
                    probe=probe,
                    source=source * inside,
                    sides=sides,
                    change=key,
                    symmetries=structure.keeping(probe, source * inside),
                    particle_hole=None,
                    unit=unit,
                )
            )
    return channels


def reflected(curve: ArrayFunction, z: Points) -> Array:
    """Returns -f(-z*)*, the particle-hole image of the curve f."""
    return -curve(-z.conj()).conj()
