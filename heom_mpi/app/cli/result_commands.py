"""The commands show, plot and export."""

from argparse import Namespace
from typing import Any

from heom_mpi.app.batch.collection import SweepTable, read_sweep
from heom_mpi.app.batch.manifest import sweep_files
from heom_mpi.app.cli import console
from heom_mpi.app.cli.result_files import inputs_of, load_and_warn, save_figure
from heom_mpi.app.cli.summary import as_json, summary
from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
from heom_mpi.io.formats import columns
from heom_mpi.io.formats.triqs_export import export_triqs
from heom_mpi.io.storage.archive import load
from heom_mpi.io.storage.files import require_writable
from heom_mpi.results.result import require_spectra


def show(arguments: Namespace) -> int:
    """Prints a result's observables, errors and checks, in words or as JSON. Returns 0."""
    result = load(arguments.result)
    print(as_json(result) if arguments.json else summary(result))
    return 0


def plot(arguments: Namespace) -> int:
    """Draws one result, or a sweep from its folder or its collected file. Returns 0."""
    source = arguments.result
    sweep = read_sweep(source)
    if sweep is None:
        if arguments.map or arguments.quantity:
            raise InputError("--map and --quantity apply only to a sweep")
        result = load_and_warn(source)
        figure = result.plot()
        inputs = inputs_of(result, source)
    else:
        figure = _sweep_figure(arguments, sweep)
        inputs = [source, *sweep_files(source)]
    output = arguments.output
    if output is None:
        output = source / "sweep.png" if source.is_dir() else source.with_suffix(".png")
    save_figure(figure, output, inputs)
    print(f"written to {output}")
    return 0


def _sweep_figure(arguments: Namespace, sweep: SweepTable) -> Any:
    """Returns the figure of a sweep, or refuses options that its table cannot serve."""
    from heom_mpi.app.batch.sweep_figure import (  # Matplotlib loads slowly
        sweep_figure,
        varying_quantities,
    )

    keys, table, results = sweep
    if "filling" not in table:
        raise InputError(f"{arguments.result}: no point has finished yet")
    quantities = arguments.quantity or varying_quantities(table)
    numeric = [name for name, column in table.items() if column.dtype.kind in "if"]
    for name in quantities:
        if name not in numeric:
            raise InputError(
                f"--quantity {name}: no such column; {schema.suggestion(name, numeric)}"
            )
    if arguments.map and (len(keys) != 2 or not set(keys) <= set(numeric)):
        raise InputError(f"--map needs a sweep over two numbers, not over {', '.join(keys)}")
    return sweep_figure(table, keys, results, quantities, arguments.map)


def export(arguments: Namespace) -> int:
    """Writes one site's G, Sigma and Delta as text or for TRIQS. Returns 0 if it has converged."""
    result = load_and_warn(arguments.result)
    output = arguments.output
    require_writable(output, arguments.force, inputs_of(result, arguments.result))
    number = 1 if arguments.site is None else arguments.site
    if not 1 <= number <= len(result.sites):
        raise InputError(
            f"--site {number}: the result has {len(result.sites)} site(s), counted from 1"
        )
    if arguments.site is None and len(result.sites) > 1:
        console.notice(f"this is site 1 of {len(result.sites)}; --site chooses another")
    site = result.sites[number - 1]
    if arguments.format != "text" or arguments.matsubara:
        require_spectra(site, str(arguments.result))
    if not site.has_spectra:
        columns.export_dynamics(site, output)
    elif arguments.format == "text":
        columns.export_text(site, output, arguments.matsubara)
    else:
        export_triqs(
            site,
            output,
            console.notice,
            window=arguments.window,
            points=arguments.points,
            n_iw=arguments.n_iw,
        )
    print(f"written to {output}")
    return console.exit_code(site.converged)
