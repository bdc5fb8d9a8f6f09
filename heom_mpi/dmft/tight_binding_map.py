"""Choose the self-consistency condition of a tight-binding model whose sites are all alike."""

from dataclasses import replace

import numpy as np

from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.matrix_map import MatrixMap
from heom_mpi.dmft.site_model import SiteModel
from heom_mpi.physics.lattice.site import Site
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import Zone

# Noise is what moves G and the occupations by less than the accuracy. This is its range over the
# energy scale: from the six digits of a file, to how far Wannier functions break a symmetry.
NOISE_RANGE = (2e-5, 2e-3)
MEASURABLE_NOISE = 3e-7  # of the energy scale; the sums that measure it are no more exact


def level_tolerance(accuracy: float, temperature: float, energy_scale: float) -> float:
    """Returns the change of a level that moves G or an occupation by about the accuracy.

    It is accuracy * min(energy_scale / 2, 2 T).
    """
    return float(accuracy * min(energy_scale / 2, 2 * temperature))


def hopping_noise(accuracy: float, temperature: float, energy_scale: float) -> float:
    """Returns the energy below which an asymmetry of a model counts as noise.

    It is the ``level_tolerance``, kept within NOISE_RANGE times the energy scale.
    """
    share = level_tolerance(accuracy, temperature, energy_scale) / energy_scale
    return energy_scale * float(np.clip(share, *NOISE_RANGE))


def is_nearly_real(model: TightBinding, noise: float) -> bool:
    """Returns whether the imaginary parts of all hoppings are far below the noise."""
    return bool(np.abs(model.hoppings.imag).max() <= noise / 10)


def mixes_functions(model: TightBinding, noise: float) -> bool:
    """Returns whether a cell has several sites, or a hopping that joins two different functions."""
    return model.sites > 1 or bool(np.abs(model.hoppings * (1 - np.eye(model.size))).max() > noise)


def density_map(tetrahedra: Tetrahedra) -> DiagonalMap:
    """Returns the map that needs only each orbital's density of states, from these tetrahedra."""
    return DiagonalMap(bands=tetrahedra.bands(), source=tetrahedra)


def symmetric_site(model: TightBinding, local: SiteModel, spinors: bool, noise: float) -> Site:
    """Returns the model with the symmetry of its sites, and with real hoppings if they nearly are.

    Its ``removed`` asymmetry is 0 if that is too small to measure. Raises ``UnlikeSites`` if one
    impurity cannot stand for all sites.
    """
    site = local.symmetry_search(spinors, noise).site_of(model)
    if site.removed <= MEASURABLE_NOISE * model.energy_scale:
        site = replace(site, removed=0.0)
    if is_nearly_real(site.model, noise):
        site = replace(site, model=replace(site.model, hoppings=site.model.hoppings.real + 0j))
    return site


def site_map(site: Site, spinors: bool, noise: float) -> LatticeMap:
    """Returns the site's map from Sigma to Delta, which knows its basis and its removed noise."""
    lattice = replace(_fastest_map(site, spinors, noise), removed_noise=site.removed)
    if site.basis is None:
        return lattice
    return replace(lattice, basis=site.basis if spinors else np.kron(np.eye(2), site.basis))


def _fastest_map(site: Site, spinors: bool, noise: float) -> LatticeMap:
    """Returns a map of densities of states where that is exact, and else one that sums over k.

    Densities suffice if Sigma is a multiple of the unit matrix, or if H(k) is diagonal.
    """
    model = site.model
    kinds = site.pattern.kinds
    if site.pattern.is_diagonal:
        is_mixed = spinors or mixes_functions(model, noise)
        if not any(kinds):
            orbitals = len(kinds) // 2 if spinors else len(kinds)
            return density_map(Tetrahedra(model, kinds[:orbitals], is_mixed))
        if not is_mixed:
            return density_map(Tetrahedra(model, kinds))
    return MatrixMap(site=site, spinors=spinors, zone=Zone(model))
