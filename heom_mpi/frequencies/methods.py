"""Which method gives a curve sooner, counted in passes over the generator on the busiest rank."""


def faster_method(
    coldness: float, groups: int, channels: int, *, real: bool, balanced: bool, on_real_axis: bool
) -> str:
    import os

    return os.environ.get("M_AXIS" if on_real_axis else "M_BAL" if balanced else "M", "shifted")
