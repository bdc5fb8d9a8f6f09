"""The commands show, plot and export."""

from argparse import Namespace
from typing import Any

from heom_mpi.app.batch.collection import SweepTable, read_sweep
from heom_mpi.app.batch.manifest import sweep_files
from heom_mpi.app.cli import console
from heom_mpi.app.cli.result_files import inputs_of, load_and_warn, save_figure
from heom_mpi.app.cli.summary import as_json, summary
from heom_mpi.errors import InputError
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
        if arguments.map or arguments.quantity or arguments.x:
            raise InputError("--map, --quantity and --x apply only to a sweep")
        result = load_and_warn(source)
        figure = result.plot(window=arguments.window, log=arguments.log)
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
    """Returns the figure of a sweep of which at least one point has finished."""
    from heom_mpi.app.batch.figure.whole import sweep_figure  # Matplotlib loads slowly
    from heom_mpi.results.panels import View

    if not sweep.results:
        raise InputError(f"{arguments.result}: no point has finished yet")
    view = View.of(arguments.window, arguments.log)
    return sweep_figure(
        sweep, quantities=arguments.quantity, x=arguments.x, as_map=arguments.map, view=view
    )


def export(arguments: Namespace) -> int:
    """Writes one site's G, Sigma and Delta, or a transient. Returns 0 if it has converged."""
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
        if arguments.dynamics:
            raise InputError("--dynamics does not go with --matsubara or --format triqs")
        require_spectra(site, str(arguments.result))
    if arguments.dynamics and not site.dynamics:
        raise InputError(f"{arguments.result}: has no transient; run it with a [dynamics] table")
    if site.dynamics and site.has_spectra and not arguments.dynamics:
        console.notice("this is the steady state; --dynamics writes the transient")
    if arguments.dynamics or not site.has_spectra:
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
