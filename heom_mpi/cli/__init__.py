"""The heom-mpi commands."""
