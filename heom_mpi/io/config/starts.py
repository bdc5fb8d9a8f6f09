"""From ``dmft.start`` to a loop's first bath: by its name, or from an earlier result."""

from heom_mpi.dmft.cell.cell_map import CellMap
from heom_mpi.dmft.cell.first_guess import first_guess
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.start import Start
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config import schema
from heom_mpi.io.config.tables import Config
from heom_mpi.io.storage import archive
from heom_mpi.results.restart import start_from_result
from heom_mpi.results.result import require_spectra


def start_of(config: Config, setup: LatticeProblem) -> Start:
    """Returns the first bath and potentials that ``dmft.start`` asks for."""
    name = config.tables["dmft"]["start"]
    lattice = setup.lattice
    if isinstance(lattice, CellMap):
        first_sites = [kind.members[0] for kind in lattice.cell.kinds]
        spins = [lattice.cell.spins[site] for site in first_sites]
    else:
        first_sites = list(range(setup.sites))
        spins = [int(config.tables["lattice"]["order"] in ("ferromagnetic", "neel"))] * setup.sites
    if name in schema.NAMED_STARTS:
        return first_guess(name, setup, spins)
    with errors_in("dmft.start"):
        path = config.path(name)
        if not path.exists():
            raise InputError(
                f"{path} does not exist; {schema.suggestion(name, schema.NAMED_STARTS)}"
            )
        earlier = archive.load(path)
        require_spectra(earlier, str(path))
        has_own_sites = isinstance(lattice, CellMap) or len(earlier.sites) == setup.sites
        sites = earlier.sites if has_own_sites else (earlier,) * setup.sites
        if len(sites) != setup.sites:
            raise InputError(f"the earlier result has {len(sites)} site(s), not {setup.sites}")
        return start_from_result(earlier, [sites[site] for site in first_sites], setup, spins)
