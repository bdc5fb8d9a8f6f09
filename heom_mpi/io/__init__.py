"""Configs, the HDF5 archive and other programs' files."""
