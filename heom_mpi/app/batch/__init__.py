"""Many runs at once: parameter sweeps, SLURM scripts and scaling studies.

A *task* here is the part of a sweep that one job takes, as in a SLURM array: one point, or a chain
of points that each start from the one before. Only scaling studies mean the scheduler's tasks.
"""
