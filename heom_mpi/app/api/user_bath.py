"""A bath as a Python user describes it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array
from heom_mpi.app.api.checked_input import checked_array, warn
from heom_mpi.errors import InputError
from heom_mpi.io.config import baths, schema
from heom_mpi.io.config.bath_files import by_blocks
from heom_mpi.io.config.consistency import checked_bath
from heom_mpi.io.formats.spectrum_table import positive_table
from heom_mpi.io.formats.triqs import require_within_limits
from heom_mpi.physics.bath.continuation import continued
from heom_mpi.physics.bath.exponents import has_filling, modes_of, own_filling, unfilled
from heom_mpi.physics.bath.matsubara_data import MatsubaraData
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.bath.shapes import Hybridization, Source
from heom_mpi.physics.model.local import MAX_ORBITALS


@dataclass(frozen=True, eq=False)
class Bath:
    """A reservoir, described by Gamma(w) = -Im Delta(w). Build one with the class methods.

    A number couples to every spin and orbital alike, a matrix of the orbitals' size to both spins,
    and one of twice that size to the spin-orbitals, spin up first. A matrix Gamma is
    (i/2)(Delta - Delta†).
    """

    _shapes: list[Hybridization]
    _mu: float = 0.0
    _temperature: float | None = None
    _voltage: float = 0.0
    _orbitals: list[int] | None = None

    @classmethod
    def lorentzian(cls, gamma: ArrayLike, width: ArrayLike, center: ArrayLike = 0.0) -> "Bath":
        """Gamma = sum_l gamma_l width_l^2 / ((w - center_l)^2 + width_l^2), which needs no fit.

        Parameters
        ----------
        gamma : array_like
            The height: a number or a Hermitian matrix, or one of these for each term.
        width : array_like
            The half-width of each term.
        center : array_like
            The center of each term.

        Returns
        -------
        Bath
            At mu = 0 and the temperature of the solve.

        Examples
        --------
        >>> metal = hm.Bath.lorentzian(0.5, 2.0)
        >>> two_bands = hm.Bath.lorentzian([0.4, 0.4], 0.5, center=[-2.0, 2.0])
        """
        heights = checked_array("gamma", gamma, complex)
        checked = schema.parse_table("bath", {"width": width, "center": center})
        heights = heights[None] if heights.ndim in (0, 2) else heights
        return cls(
            [baths.lorentzians(heights, np.array(checked["width"]), np.array(checked["center"]))]
        )

    @classmethod
    def tabulated(cls, omega: ArrayLike, gamma: ArrayLike) -> "Bath":
        """Gamma at given frequencies, joined by straight lines, and zero outside them.

        Parameters
        ----------
        omega : array_like
            Strictly ascending real frequencies.
        gamma : array_like
            Indexed (frequency), (frequency, orbital, orbital) or, as ``-Result.Delta.imag`` is,
            (spin, frequency, orbital, orbital). A spin or an orbital may have no bath.

        Returns
        -------
        Bath
            At mu = 0 and the temperature of the solve.

        Examples
        --------
        >>> omega = np.linspace(-2, 2, 201)
        >>> semicircle = hm.Bath.tabulated(omega, np.sqrt(4 - omega**2) / 2)
        """
        nodes, values = checked_array("omega", omega, float), checked_array("gamma", gamma, complex)
        if nodes.ndim != 1 or len(nodes) < 2 or not (np.diff(nodes) > 0).all():
            raise InputError("omega must be a strictly ascending list of at least two frequencies")
        matrices = _among_flavours("gamma", values, len(nodes))
        baths.require_hermitian(matrices)
        table = positive_table(nodes, matrices, "gamma", "point {}".format, warn)
        return cls(by_blocks(table, _source("gamma", values)))

    @classmethod
    def matsubara(
        cls, omega: ArrayLike, delta: ArrayLike, noise: ArrayLike | None = None
    ) -> "Bath":
        """A smooth, positive Gamma that has the values Delta(i omega).

        Averages and G(i w_n) then meet the accuracy, plus the noise. On the real axis the error
        band also covers what the data leave open.

        Parameters
        ----------
        omega : array_like
            Real Matsubara frequencies (2n + 1) pi T, from pi T on. Negative ones are left out.
        delta : array_like
            Indexed (frequency), (frequency, orbital, orbital) or, as ``Result.matsubara.Delta``
            is, (spin, frequency, orbital, orbital). It must vanish at high frequency.
        noise : array_like, optional
            The standard error of Re Delta and Im Delta: one number, or one for each frequency. By
            default it is measured from the scatter of the data.

        Returns
        -------
        Bath
            For a solve at that temperature T.

        Examples
        --------
        >>> omega = (2 * np.arange(100) + 1) * np.pi * 0.5
        >>> bath = hm.Bath.matsubara(omega, 0.6 / (1j * omega + 2j))
        >>> print(hm.solve_impurity(hm.hubbard(2.0), bath, 0.5).details["bath"]["0"]["origin"])
        continued from Matsubara data: arrays
        """
        given = checked_array("omega", omega, complex)
        nodes = given.real if given.real.any() else given.imag  # i w_n will do too
        values = checked_array("delta", delta, complex)
        if nodes.ndim != 1:
            raise InputError("omega must be a list of frequencies")
        matrices = _among_flavours("delta", values, len(nodes))
        errors = None if noise is None else checked_array("noise", noise, float)
        if errors is not None and (errors.shape not in ((), nodes.shape) or errors.min() < 0):
            raise InputError("noise must be a number, or one for each frequency, and not negative")
        shape = continued(MatsubaraData.checked(nodes, matrices, errors, "arrays"))
        return cls([replace(shape, source=_source("delta", values))])

    @classmethod
    def exponents(
        cls, ck_plus: ArrayLike, vk_plus: ArrayLike, ck_minus: ArrayLike, vk_minus: ArrayLike
    ) -> "Bath":
        """C±(t) = sum_k ck exp(-vk t): the lists that QuTiP's ``FermionicBath`` takes.

        Parameters
        ----------
        ck_plus, vk_plus : array_like
            The amplitudes and rates of C+, which fills the impurity.
        ck_minus, vk_minus : array_like
            Those of C-, which empties it. Every rate needs a positive real part.

        Returns
        -------
        Bath
            With the Fermi level and the temperature that the exponents imply.

        Examples
        --------
        >>> infinitely_hot = hm.Bath.exponents([0.25], [2.0], [0.25], [2.0])
        """
        lists = (
            checked_array("the exponents", part, complex)
            for part in (ck_plus, vk_plus, ck_minus, vk_minus)
        )
        return cls([modes_of(*map(np.ravel, lists))])

    @classmethod
    def from_config(cls, **keys: Any) -> "Bath":
        """Any bath that a config can describe.

        Parameters
        ----------
        **keys
            Those of a config's ``[bath]`` table, such as ``file="Delta.dat"``.

        Returns
        -------
        Bath
            With the ``mu``, ``temperature``, ``voltage`` and ``orbitals`` among the keys, if any.

        Examples
        --------
        >>> band = hm.Bath.from_config(kind="semicircle", gamma=1.0, width=2.0)
        """
        table = checked_bath(keys)
        return cls(
            _shapes=baths.shapes_of(table, Path(), warn),
            _mu=table.get("mu", 0.0),
            _temperature=table.get("temperature"),
            _voltage=table.get("voltage", 0.0),
            _orbitals=table.get("orbitals"),
        )

    def at(
        self,
        *,
        mu: float | None = None,
        temperature: float | None = None,
        voltage: float | None = None,
        orbitals: ArrayLike | None = None,
    ) -> "Bath":
        """This Gamma as a lead, with a filling, a temperature, a voltage or contacts of its own.

        Parameters
        ----------
        mu : float, optional
            The chemical potential up to which it is filled. By default it stays as it is.
        temperature : float, optional
            By default it stays as it is: that of the solve, unless one was given before.
        voltage : float, optional
            Shifts the band and ``mu`` together, in place of any earlier voltage.
        orbitals : array_like, optional
            The orbitals that it reaches, counted from 1. A matrix Gamma has their rows, in this
            order. A number gives each of them a channel of its own.

        Returns
        -------
        Bath
            A new one; this one stays as it is. Exponents keep their Gamma, and are filled anew.

        Examples
        --------
        >>> leads = [hm.Bath.lorentzian(0.3, 3.0).at(voltage=v) for v in (0.4, -0.4)]
        >>> dot = hm.solve_impurity(hm.hubbard(0.0), leads, 0.5)
        >>> into_dot = dot.observables["current"]
        >>> bool(into_dot[0] > 0 > into_dot[1])
        True
        """
        keys = {"mu": mu, "temperature": temperature, "voltage": voltage, "orbitals": orbitals}
        given = schema.parse_table("bath", {k: v for k, v in keys.items() if v is not None})
        bath, shape = self, self._shapes[0]
        if isinstance(shape, Modes) and not has_filling(shape, mu, temperature):
            own_mu, own_temperature = own_filling(shape)
            is_thermal = own_temperature < np.inf
            own = own_temperature if is_thermal else None
            bath = replace(self, _shapes=[unfilled(shape)], _mu=own_mu, _temperature=own)
        return replace(bath, **{f"_{key}": value for key, value in given.items()})

    def _reservoir(self, flavours: int, temperature: float) -> Reservoir:
        """Returns this bath on so many flavours, at the ``temperature`` unless it has its own."""
        own = self._temperature or temperature
        unshifted = baths.reservoir(self._shapes, flavours, own, self._mu, self._orbitals)
        return unshifted.shifted(self._voltage)


def _among_flavours(name: str, values: Array, count: int) -> Array:
    """Returns numbers, matrices or each spin's matrices as one matrix at ``count`` points."""
    blocks = values[:, None, None] if values.ndim == 1 else values
    blocks = blocks[None] if blocks.ndim == 3 else blocks
    size = blocks.shape[-1] if blocks.size > 1 else 0
    if blocks.shape not in ((1, count, size, size), (2, count, size, size)) or not size:
        raise InputError(
            f"{name} has the shape {values.shape}, but must be a number or a square matrix at "
            f"each of omega's {count} points, or such matrices for each spin"
        )
    if (flavours := len(blocks) * size) > 2 * MAX_ORBITALS:
        raise InputError(f"{name} has {flavours} spin-orbitals; the limit is {2 * MAX_ORBITALS}")
    require_within_limits(name, 2 * count * flavours**2, count)
    return np.einsum("st,swmn->wsmtn", np.eye(len(blocks)), blocks).reshape(count, flavours, -1)


def _source(name: str, values: Array) -> Source:
    """Returns what the shape of an array says: a first of four axes counts the spins."""
    return Source(origin=name, has_both_spins=values.ndim == 4 and len(values) == 2)
