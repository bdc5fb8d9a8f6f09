"""Put a sweep's figure together."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from heom_mpi.app.batch.collection import SweepTable
from heom_mpi.app.batch.figure.curves import Curves
from heom_mpi.app.batch.figure.functions import function_panels
from heom_mpi.app.batch.figure.layout import Layout, is_numeric
from heom_mpi.app.batch.figure.maps import can_be_map, default_map, draw_map
from heom_mpi.app.batch.figure.series import chosen_series
from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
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
    numeric = [name for name, column in table.columns.items() if is_numeric(column)]
    if len(quantities or ()) > MOST_QUANTITIES:
        raise InputError(f"--quantity: a figure has room for {MOST_QUANTITIES}")
    for name in quantities or ():
        if name not in numeric:
            advice = schema.suggestion(name, numeric)
            raise InputError(f"--quantity {name}: no such column; {advice}")
    layout = Layout.of(table, x)
    if as_map and not can_be_map(layout):
        raise InputError(f"--map needs a sweep over two numbers, not over {', '.join(table.keys)}")
    if x is None and (of_map := default_map(layout)):
        layout, as_map = of_map, True
    all_series = chosen_series(layout, quantities)
    curves = Curves(layout, view.log, has_families=not as_map)
    drawn: list[Panel]
    if as_map:
        drawn = [
            partial(
                draw_map,
                layout=layout,
                values=values,
                name=f"{part}  {s.label}".strip(),
                legend=curves,
            )
            for s in all_series
            for part, (values, _) in s.curves.items()
        ]
    else:
        drawn = [partial(curves.draw, series=series) for series in all_series]
        drawn += function_panels(layout, view, curves)
    figure = arranged(drawn)
    curves.add_legend(figure)
    return figure
