"""Broadcast, scatter, gather and shared failure. No other folder imports mpi4py."""
