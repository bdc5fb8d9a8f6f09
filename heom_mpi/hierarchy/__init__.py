"""The unknowns of the hierarchy, its generator, and its source and probe vectors."""
