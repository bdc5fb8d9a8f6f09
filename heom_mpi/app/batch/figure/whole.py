"""Put a sweep's figure together."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from heom_mpi.app.batch.collection import SweepTable
from heom_mpi.app.batch.figure.curves import Curves
from heom_mpi.app.batch.figure.functions import function_panels
from heom_mpi.app.batch.figure.layout import Layout, require_column
from heom_mpi.app.batch.figure.maps import can_be_map, default_map, draw_map
from heom_mpi.app.batch.figure.series import chosen_series
from heom_mpi.errors import InputError
from heom_mpi.results.panels import Panel, View, arranged

MOST_QUANTITIES = 24
WHOLE = View()


def sweep_figure(
    table: SweepTable,
    *,
    quantities: Sequence[str] | None = None,
    x: str | None = None,
    as_map: bool = False,
    view: View = WHOLE,
) -> Figure:
    """Returns a panel for each quantity, and those of the points' functions.

    The arguments are the options of ``heom-mpi plot``. Those that do not fit are refused.
    """
    if len(quantities or ()) > MOST_QUANTITIES:
        raise InputError(f"--quantity: a figure has room for {MOST_QUANTITIES}")
    for name in quantities or ():
        require_column("--quantity", name, table)
    layout = Layout.of(table, x)
    if as_map and not can_be_map(layout):
        raise InputError(f"--map needs a sweep over two numbers, not over {', '.join(table.keys)}")
    if x is None and (of_map := default_map(layout)):
        layout, as_map = of_map, True
    all_series = chosen_series(layout, quantities)
    curves = Curves(layout, view.log, has_families=not as_map)
    drawn: list[Panel] = []
    for series in all_series:
        if as_map:
            draw = partial(draw_map, layout=layout, legend=curves, log=view.log)
            for part, (values, _) in series.curves.items():
                name = f"{part}: {series.label}" if part else series.label
                drawn.append(partial(draw, values=values, name=name))
        else:
            drawn.append(partial(curves.draw, series=series))
    if view.window or not as_map:
        drawn += function_panels(layout, view, curves)
    figure = arranged(drawn)
    curves.add_legend(figure)
    return figure
