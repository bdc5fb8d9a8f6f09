"""The impurity's own Hamiltonian. Flavour index = spin * orbitals + orbital, spin up first."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array, Operator
from heom_mpi.errors import InputError
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.spin_orbit import T2G_ORBITALS, t2g_spin_orbit

MAX_ORBITALS = 3
NEGLIGIBLE = 1e-12  # relative size below which a matrix element counts as zero


def operators(orbitals: int = 1) -> Array:
    """The annihilation operators of the impurity, as matrices on its Fock space.

    Parameters
    ----------
    orbitals : int
        1, 2 or 3.

    Returns
    -------
    ndarray
        Real matrices of size ``4**orbitals``, indexed ``[spin, orbital]``, spin up first.

    Examples
    --------
    >>> up, down = hm.operators()[:, 0]
    >>> np.array_equal(up @ up.T + up.T @ up, np.eye(4))
    True
    """
    count = _real_numbers("orbitals", orbitals)
    if count not in range(1, MAX_ORBITALS + 1):
        raise InputError(f"the number of orbitals must be 1 to {MAX_ORBITALS}, not {orbitals}")
    orbitals = int(count)
    return fock.annihilators(2 * orbitals).reshape(2, orbitals, 4**orbitals, 4**orbitals)


def _real_numbers(name: str, values: ArrayLike, shape: tuple[int, ...] = ()) -> Array:
    """Returns a user's argument as an array of this shape, which must be real and finite."""
    wanted = f"one real number for each of the {shape[0]} orbitals" if shape else "one real number"
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be {wanted}") from None
    if array.shape != shape or array.imag.any() or not np.isfinite(array).all():
        raise InputError(f"{name} must be {wanted}, not {values!r}")
    return array.real


def checked_between(name: str, value: ArrayLike, orbitals: int, farthest: int = 2) -> Array:
    """Returns a user's Hermitian matrix among the orbitals, which has no diagonal.

    A number joins each orbital to the later ones, up to the ``farthest`` neighbour.
    """
    wanted = f"{name}: must be a number, or a {orbitals} x {orbitals} matrix of them"
    try:
        matrix = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(wanted) from None
    if orbitals == 1 and matrix.any():
        raise InputError(f"{name}: acts between orbitals, and the model has only one")
    if matrix.shape not in ((), (orbitals, orbitals)) or not np.isfinite(matrix).all():
        raise InputError(wanted)
    if not matrix.ndim:
        upper = np.tril(np.triu(np.full((orbitals, orbitals), matrix), 1), farthest)
        matrix = upper + upper.conj().T
    if matrix.diagonal().any():
        raise InputError(f"{name}: acts between orbitals, so its diagonal must be 0")
    if np.abs(matrix - matrix.conj().T).max() > NEGLIGIBLE * np.abs(matrix).max():
        raise InputError(f"{name}: must be a symmetric matrix, or a Hermitian one")
    return matrix if matrix.imag.any() else matrix.real


def symmetric_mu(U: float, orbitals: int, J: float, U_between: ArrayLike | None = None) -> float:
    """Returns the mu of particle-hole symmetry, U / 2 + (orbitals - 1) (U' - J / 2).

    U' is U - 2J, or else the mean of ``U_between`` over the pairs of orbitals.
    """
    if U_between is None:
        return U / 2 + (orbitals - 1) * (2 * U - 5 * J) / 2
    between = checked_between("U_between", U_between, orbitals).real
    return U / 2 + float(between.sum()) / orbitals - (orbitals - 1) * J / 2


def hubbard(
    U: float,
    *,
    mu: float | None = None,
    field: float = 0.0,
    orbitals: int = 1,
    J: float = 0.0,
    crystal_field: ArrayLike | None = None,
    interaction: str = "kanamori",
    spin_orbit: float = 0.0,
    hopping: ArrayLike = 0.0,
    U_between: ArrayLike | None = None,
) -> Operator:
    """H = -mu N - field (N_up - N_down) + sum_m crystal_field[m] n_m + spin_orbit L.S + H_U.

    Parameters
    ----------
    U : float
        The interaction within an orbital. Between orbitals it is U - 2J, and U - 3J at equal spin.
    mu : float, optional
        The chemical potential; by default the particle-hole symmetric value.
    field : float
        The magnetic field.
    orbitals : int
        1, 2 or 3.
    J : float
        Hund's coupling.
    crystal_field : array_like, optional
        One level for each orbital.
    interaction : str
        ``"kanamori"`` adds spin flip and pair hopping; ``"density"`` leaves them out.
    spin_orbit : float
        The lambda of a d shell, for the three orbitals yz, zx and xy. The level j = 1/2 lies at
        lambda, and j = 3/2 at -lambda/2.
    hopping : array_like
        Adds -hopping (a†b + b†a). A number joins the orbitals to a chain; a Hermitian matrix with
        no diagonal joins any of them.
    U_between : array_like, optional
        Replaces U - 2J: a number for every pair of orbitals, or a symmetric matrix with no
        diagonal. At equal spin the interaction is J less.

    Returns
    -------
    ndarray
        A matrix of size ``4**orbitals``, in the basis of ``operators``. It is real without
        ``spin_orbit`` or a complex ``hopping``.

    Examples
    --------
    >>> np.linalg.eigvalsh(hm.hubbard(4.0, mu=1.0)).tolist()
    [-1.0, -1.0, 0.0, 2.0]
    """
    if not isinstance(interaction, str) or interaction not in ("kanamori", "density"):
        raise InputError(f'interaction must be "kanamori" or "density", not {interaction!r}')
    up, down = operators(orbitals)
    orbitals = len(up)
    U = float(_real_numbers("U", U))
    J = float(_real_numbers("J", J))
    field = float(_real_numbers("field", field))
    between = np.full((orbitals, orbitals), U - 2 * J)
    if U_between is not None:
        between = checked_between("U_between", U_between, orbitals)
        if np.iscomplexobj(between):
            raise InputError("U_between: must be real")
    hoppings = checked_between("hopping", hopping, orbitals, farthest=1)
    mu = symmetric_mu(U, orbitals, J, U_between) if mu is None else float(_real_numbers("mu", mu))
    levels = np.zeros(orbitals)
    if crystal_field is not None:
        levels = _real_numbers("crystal_field", crystal_field, (orbitals,))
    n_up = up.transpose(0, 2, 1) @ up
    n_down = down.transpose(0, 2, 1) @ down
    matrix = np.tensordot(levels - mu - field, n_up, 1)
    matrix += np.tensordot(levels - mu + field, n_down, 1) + U * (n_up @ n_down).sum(axis=0)
    for m, k in permutations(range(orbitals), 2):
        matrix += between[m, k] * n_up[m] @ n_down[k]
        matrix += (between[m, k] - J) / 2 * (n_up[m] @ n_up[k] + n_down[m] @ n_down[k])
        matrix = matrix - hoppings[m, k] * (up[m].T @ up[k] + down[m].T @ down[k])
        if interaction == "kanamori":
            matrix -= J * up[m].T @ down[m] @ down[k].T @ up[k]
            matrix += J * up[m].T @ down[m].T @ down[k] @ up[k]
    if coupling := float(_real_numbers("spin_orbit", spin_orbit)):
        require_t2g("spin_orbit", orbitals)
        return LocalModel(matrix).with_levels_added(t2g_spin_orbit(coupling)).hamiltonian
    return matrix


def require_t2g(name: str, orbitals: int) -> None:
    """Refuses the spin-orbit coupling of this ``name``, unless there are three orbitals."""
    if orbitals != T2G_ORBITALS:
        raise InputError(f"{name}: needs the three t2g orbitals yz, zx and xy, not {orbitals}")


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A Hermitian, parity-conserving ``hamiltonian`` on the Fock space of some flavours.

    A model from ``with_mu_raised`` keeps the Hamiltonian that it came from as ``before_mu_change``.
    One from ``in_basis`` has its flavours as the columns of ``basis``, among the user's. In the
    methods, ``density`` is a density matrix rho in the model's own flavours, and <A> = tr(rho A).
    """

    hamiltonian: Operator
    before_mu_change: Operator | None = None
    basis: Array | None = None

    @classmethod
    def checked(cls, hamiltonian: ArrayLike) -> "LocalModel":
        """Returns the model of a user's matrix, less the rounding noise that would hide charges.

        Raises ``InputError`` unless the matrix is a Hamiltonian of up to ``MAX_ORBITALS`` orbitals.
        """
        matrix = np.array(hamiltonian, dtype=complex)
        if matrix.shape not in [(4**n, 4**n) for n in range(1, MAX_ORBITALS + 1)]:
            raise InputError(
                f"the Hamiltonian has shape {matrix.shape}; it must be a square matrix of size "
                f"4**orbitals, for 1 to {MAX_ORBITALS} orbitals"
            )
        if not np.isfinite(matrix).all():
            raise InputError("the Hamiltonian holds NaN or infinity")
        noise = NEGLIGIBLE * np.abs(matrix).max()
        if np.abs(matrix - matrix.conj().T).max() > 100 * noise:
            raise InputError("the Hamiltonian is not Hermitian")
        matrix[np.abs(matrix) <= noise] = 0
        model = cls((matrix + matrix.conj().T) / 2)
        parity = fock.parities(model.flavours)
        if matrix[parity[:, None] != parity].any():
            raise InputError("the Hamiltonian has a term with an odd number of fermion operators")
        return model

    @property
    def flavours(self) -> int:
        """Returns the number of spin-orbitals."""
        return len(self.hamiltonian).bit_length() - 1

    @property
    def orbitals(self) -> int:
        """Returns the number of orbitals, each of which has two flavours."""
        return self.flavours // 2

    @cached_property
    def annihilators(self) -> Array:
        """Returns the matrices of a_f, indexed (f, state, state)."""
        return fock.annihilators(self.flavours)

    @cached_property
    def _commutators(self) -> Array:
        """Returns [a_f, H] for every flavour f."""
        return self.annihilators @ self.hamiltonian - self.hamiltonian @ self.annihilators

    @cached_property
    def levels(self) -> Array:
        """Returns the one-body part of H: h_fg = <0| a_f H a_g† |0> - E_0 delta_fg."""
        singles = 1 << np.arange(self.flavours)
        vacuum = self.hamiltonian[0, 0] * np.eye(self.flavours)
        return self.hamiltonian[np.ix_(singles, singles)] - vacuum

    @cached_property
    def excitation_range(self) -> float:
        """Returns max_f ||[a_f, H]||, a bound on the energy of adding or removing an electron."""
        return float(np.linalg.norm(self._commutators, ord=2, axis=(1, 2)).max())

    def _one_body_operator(self, levels: Array) -> Array:
        """Returns sum_fg levels[f, g] a_f† a_g."""
        a = self.annihilators
        return (a.transpose(0, 2, 1) @ np.tensordot(levels, a, 1)).sum(axis=0)

    @cached_property
    def interaction(self) -> Array:
        """Returns H without its constant and one-body parts."""
        one_body = self._one_body_operator(self.levels)
        return self.hamiltonian - one_body - self.hamiltonian[0, 0] * np.eye(len(one_body))

    @cached_property
    def repulsion(self) -> float:
        """Returns the range of the interaction's spectrum over orbitals^2: |U| for one orbital."""
        return float(np.ptp(np.linalg.eigvalsh(self.interaction))) / self.orbitals**2

    @property
    def pair_energies(self) -> Array:
        """Returns the U_fg of the interaction's density-density part, sum_{f<g} U_fg n_f n_g."""
        singles = 1 << np.arange(self.flavours)
        return self.interaction.diagonal().real[singles[:, None] | singles]

    @property
    def is_quadratic(self) -> bool:
        """Returns whether the interaction vanishes, up to rounding."""
        return bool(np.abs(self.interaction).max() <= NEGLIGIBLE * self.excitation_range)

    def with_levels_added(self, levels: Array) -> "LocalModel":
        """Returns the model with sum_fg levels[f, g] a_f† a_g added."""
        return LocalModel(self.hamiltonian + self._one_body_operator(levels), basis=self.basis)

    def without_rounding(self) -> "LocalModel":
        """Returns the model less the rounding noise that would hide charges or make it complex."""
        matrix = LocalModel.checked(self.hamiltonian).hamiltonian
        matrix.imag[np.abs(matrix.imag) <= NEGLIGIBLE * np.abs(matrix).max()] = 0
        return LocalModel(matrix, basis=self.basis)

    def in_basis(self, basis: Array) -> "LocalModel":
        """Returns the same impurity, with the columns of a unitary matrix as its flavours."""
        among_users = basis if self.basis is None else self.basis @ basis
        turned = fock.turned(self.hamiltonian, basis.conj().T)
        if np.abs(turned - self.hamiltonian).max() <= 100 * NEGLIGIBLE * np.abs(turned).max():
            turned = self.hamiltonian  # the turn is a symmetry, known to fewer digits than H
        return LocalModel(turned, basis=among_users).without_rounding()

    def with_mu_raised(self, mu_change: float) -> "LocalModel":
        """Returns the model with H - mu_change N."""
        if not mu_change:
            return self
        electrons = fock.occupations(self.flavours).sum(axis=1)
        before_mu_change = (
            self.hamiltonian if self.before_mu_change is None else self.before_mu_change
        )
        hamiltonian = self.hamiltonian - np.diag(mu_change * electrons)
        return replace(self, hamiltonian=hamiltonian, before_mu_change=before_mu_change)

    @cached_property
    def conserves_electrons(self) -> bool:
        """Returns whether [H, N] = 0."""
        electrons = fock.occupations(self.flavours).sum(axis=1)
        return not self.hamiltonian[electrons[:, None] != electrons].any()

    def gibbs_state(self, temperature: float) -> Array:
        """Returns the density matrix exp(-H/T) / Z of the impurity without its bath."""
        energies, states = np.linalg.eigh(self.hamiltonian)
        weights = np.exp((energies[0] - energies) / temperature)
        return (states * weights / weights.sum()) @ states.conj().T

    def one_body_density(self, density: Operator) -> Array:
        """Returns <a_g† a_f>, indexed (f, g)."""
        return np.einsum("fab,gab->fg", self.annihilators @ density, self.annihilators)

    def filling(self, density: Operator) -> float:
        """Returns the number of electrons <N>."""
        return float(density.diagonal().real @ fock.occupations(self.flavours).sum(axis=1))

    def gaussian_state(self, density: Operator) -> Array:
        """Returns the state that has the same one-body density, and obeys Wick's theorem.

        It is the product of (1 - n) a a† + n a† a over the natural orbitals a with occupations n.
        """
        occupations, orbitals = np.linalg.eigh(self.one_body_density(density))
        natural = np.tensordot(orbitals.conj().T, self.annihilators, 1)
        unit = np.eye(len(density), dtype=complex)
        state = unit
        for n, a in zip(occupations, natural, strict=True):
            state = state @ ((1 - n) * unit + (2 * n - 1) * a.conj().T @ a)
        return state

    def double_occupancy(self, density: Operator) -> Array:
        """Returns <n_up n_down> of each of the user's orbitals."""
        return fock.double_occupancy(fock.turned(density, self.basis))

    def magnetization(self, density: Operator) -> float:
        """Returns <N_up - N_down>, for the user's spins."""
        return float(
            np.vdot(fock.magnetization(self.flavours), fock.turned(density, self.basis)).real
        )

    def moments(self, density: Operator) -> tuple[Array, Array]:
        """Returns the first and second moment of G without the bath's part, each indexed (f, g).

        They are <{[a_f, H], a_g†}> and <{[a_f, H], [H, a_g†]}>.
        """
        commutators = self._commutators
        weighted = density @ commutators + commutators @ density
        return (
            np.einsum("fab,gab->fg", weighted, self.annihilators),
            np.einsum("fab,gab->fg", weighted, commutators.conj()),
        )
