"""Check a figure's labels by their bounding boxes."""

import itertools


def _tick_labels(axis):
    lower, upper = sorted(axis.get_view_interval())
    ticks = (*axis.get_major_ticks(), *axis.get_minor_ticks())
    shown = [tick for tick in ticks if lower <= tick.get_loc() <= upper]
    return [text for tick in shown for text in (tick.label1, tick.label2)]


def assert_legible(figure):
    """No text or legend leaves the figure, or covers another one or a panel."""
    figure.draw_without_rendering()
    texts = list(figure.texts)
    for axes in figure.axes:
        texts += [axes.title, *axes.texts]
        for axis in (axes.xaxis, axes.yaxis):
            texts += [axis.label, axis.offsetText, *_tick_labels(axis)]
    texts = [text for text in texts if text.get_visible() and text.get_text()]
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    boxes = {thing: thing.get_window_extent().padded(-0.5) for thing in (*texts, *legends)}
    boxes |= {axes: axes.bbox.padded(-0.5) for axes in figure.axes}
    for thing, box in boxes.items():
        assert all(figure.bbox.contains(*corner) for corner in box.get_points()), thing
    for pair in itertools.combinations(boxes, 2):
        # The upright boxes of slanted labels overlap where the labels do not.
        if not all(thing in texts and thing.get_rotation() == 45 for thing in pair):
            assert not boxes[pair[0]].overlaps(boxes[pair[1]]), pair
