"""Two e_g orbitals on square layers: a made-up material, for the tutorial."""

import numpy as np

from heom_mpi.physics.lattice.tight_binding import TightBinding

# In eV.
SIGMA_BOND = -0.6  # between nearest neighbours in a layer
DIAGONAL = 0.08  # between second neighbours, of x^2 - y^2
BETWEEN_LAYERS = -0.05  # of 3z^2 - r^2
CRYSTAL_FIELD = 0.5  # the level of 3z^2 - r^2
# The unit cell, as in Wannier90's input file.
CELL_TEXT = """begin unit_cell_cart
ang
3.8 0.0 0.0
0.0 3.8 0.0
0.0 0.0 6.3
end unit_cell_cart
"""


def layered_hoppings() -> TightBinding:
    """Returns the model of the orbitals x^2 - y^2 and 3z^2 - r^2, in that order.

    A sigma bond joins the combinations of the two that point along it.
    """
    along_x, along_y = np.array([[np.sqrt(3), -1], [-np.sqrt(3), -1]]) / 2
    half = {
        (1, 0, 0): SIGMA_BOND * np.outer(along_x, along_x),
        (0, 1, 0): SIGMA_BOND * np.outer(along_y, along_y),
        (1, 1, 0): np.diag([DIAGONAL, 0]),
        (1, -1, 0): np.diag([DIAGONAL, 0]),
        (0, 0, 1): np.diag([0, BETWEEN_LAYERS]),
    }
    cells = np.array(list(half))
    hoppings = list(half.values())
    return TightBinding(
        cells=np.vstack([cells, [0, 0, 0], -cells]),
        hoppings=np.array([*hoppings, np.diag([0, CRYSTAL_FIELD]), *hoppings], dtype=complex),
    )
