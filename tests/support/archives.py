"""Write HDF5 archives as TRIQS does, and read them as a config does."""

from pathlib import Path

import h5py
import numpy as np

from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config

BETA = 4.0
MATSUBARA = 1j * (2 * np.arange(-100, 100) + 1) * np.pi / BETA
REAL = np.linspace(-6, 6, 241)
TIMES = np.linspace(0, BETA, 801)
MESHES = {"MeshImFreq": MATSUBARA, "MeshReFreq": REAL + 0j, "MeshImTime": TIMES}
ENERGIES = np.linspace(-1.5, 2.5, 400)
WEIGHTS = np.sin(np.linspace(0, np.pi, 400)) ** 2 / 199.5


def unit_bath(mesh):
    """Returns a Delta of weight 1 on this mesh: a smooth band from -1.5 to 2.5."""
    if mesh == "MeshImTime":
        return -np.exp(-np.outer(TIMES, ENERGIES)) @ (WEIGHTS / (1 + np.exp(-BETA * ENERGIES)))
    broadening = 0.02j if mesh == "MeshReFreq" else 0
    return 1 / (MESHES[mesh][:, None] + broadening - ENERGIES) @ WEIGHTS


def delta_of(weights, mesh="MeshImFreq"):
    """Returns that bath times a matrix of weights."""
    return np.multiply.outer(unit_bath(mesh), np.atleast_2d(weights)) + 0j


def weiss_of(levels, weights, mesh="MeshImFreq"):
    """Returns G_0 = 1 / (z - levels - Delta)."""
    delta = delta_of(weights, mesh)
    z = np.multiply.outer(MESHES[mesh], np.eye(delta.shape[-1]))
    return np.linalg.inv(z - np.atleast_2d(levels) - delta)


def add_function(name, blocks, mesh="MeshImFreq", omega=REAL):
    """Adds a block function to a.h5. One array stands for the blocks up and down."""
    if not isinstance(blocks, dict):
        blocks = {"up": blocks, "down": blocks}
    with h5py.File("a.h5", "a") as file:
        group = file.create_group(name)
        group.attrs["Format"] = "BlockGf"
        group.create_group("block_names").update({str(k): n for k, n in enumerate(blocks)})
        for block, values in blocks.items():
            group[f"{block}/data"] = np.stack([values.real, values.imag], axis=-1)
            group[f"{block}/data"].attrs["__complex__"] = "1"
            own = group[block].create_group("mesh")
            own.attrs["Format"] = mesh
            own["size"] = len(values)
            if mesh == "MeshReFreq":
                own.update({"min": omega[0], "max": omega[-1]})
            else:
                own.update({"beta": BETA, "statistic": "F", "positive_freq_only": 0})


def add_structure(places):
    """Adds DFTTools' map from each (block, row) to the lattice's (block, row)."""
    with h5py.File("a.h5", "a") as file:
        shell = file.create_group("DMFT_input/block_structure/solver_to_sumk/0")
        shell.update({repr(own): repr(place) for own, place in places.items()})


def calculation(model, **keys):
    """Returns the calculation of a config with this ``[model]`` and the bath a.h5."""
    config = {"model": {"U": 0.0, "beta": BETA, **model}, "bath": {"file": "a.h5", **keys}}
    return calculation_of(Config.of(config, "a.toml", Path()), lambda _: None)
