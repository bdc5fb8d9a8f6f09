"""The figure of a sweep: what it shows, as curves or maps, beside its points' own functions."""
