"""Sweeps, SLURM scripts and scaling studies."""
