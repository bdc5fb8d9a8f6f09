"""The order of the rows, on which the ranks' common preconditioner rests."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support.models import generator

from heom_mpi import hubbard
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.linalg.stages import Stages
from heom_mpi.physics.bath.balance import balance
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import thermal_modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel


@given(st.integers(0, 1000), st.integers(1, 20_000), st.integers(1, 9))
def test_parts_hold_every_row_once_and_cut_no_operator(seed, operators, ranks):
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(operators), rng.integers(1, 5, operators))
    stage = rng.integers(0, 12, operators)[owner]
    stages, old = Stages.of(stage, np.diff(owner, prepend=-1) > 0, np.ones_like, ranks)
    assert np.array_equal(np.sort(old), np.arange(len(owner)))
    assert np.array_equal(np.unique(stage)[::-1][stages.step_of_row], stage[old])
    rank = stages.owners(np.argsort(old))
    assert not np.diff(rank)[np.diff(owner) == 0].any()


def test_only_the_local_hopping_joins_rows_of_one_step():
    bath = Lorentzians(np.array([-1.5j]), np.ones((1, 1, 1)) + 0j)
    modes = balance(thermal_modes(bath, PadeFermi.of_order(2, 0.4)), 1.0).modes
    blocks = ((0,), (1,), (2,), (3,))
    for interaction, has_hopping in (("density", False), ("kanamori", True)):
        model = LocalModel.checked(hubbard(2.0, orbitals=2, J=0.3, interaction=interaction))
        parts = model, Charges.of(model, blocks), [modes] * 4
        system, matrix = generator(
            *parts, IndexRule.by_level(blocks, [3] * 4, 3), [1, 0, 0, 0], parts=6
        )
        (rows, columns), stages = matrix.nonzero(), system.stages
        inside = (stages.step_of_row[rows] == stages.step_of_row[columns]) & (rows != columns)
        ends = np.searchsorted(stages.starts, [rows[inside], columns[inside]], side="right")
        assert inside.any() == has_hopping and np.array_equal(*ends)
