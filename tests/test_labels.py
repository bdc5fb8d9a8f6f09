"""Checkpoints hold a selection's sets by their labels, so no renaming may change one."""

import pytest

from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.sets import label
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.symmetry import Symmetry

IDENTITY = Symmetry((0, 1))
SPIN_FLIP = Symmetry((1, 0))
PARTICLE_HOLE = Symmetry((0, 1), True)
ONE_ORBITAL = Structure(((0,), (1,)), Charges(2, ()), (IDENTITY, PARTICLE_HOLE, SPIN_FLIP))
MIXED_ORBITALS = Structure(
    ((0, 1), (2, 3)), Charges(4, ((1, -1, 0, 0), (0, 0, 1, -1))), (Symmetry((0, 1, 2, 3)),)
)


@pytest.mark.parametrize(
    ("structure", "sector", "released"),
    [
        (ONE_ORBITAL, None, "36334e576885"),
        (ONE_ORBITAL, SectorKey((1, 0), PARTICLE_HOLE, (IDENTITY,)), "41345b7b72fe"),
        (ONE_ORBITAL, SectorKey((0, 0), None, (IDENTITY, SPIN_FLIP)), "fbcf3d8b2995"),
        (MIXED_ORBITALS, None, "082f8a96de3c"),
        (MIXED_ORBITALS, SectorKey((0, 1, 0, 0), None, ()), "c952bba91f9d"),
    ],
)
def test_labels_are_those_that_commit_891a347_gave(structure, sector, released):
    assert label(structure, sector) == released
