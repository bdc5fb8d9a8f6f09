"""Cells with unlike sites, ligands or collinear order."""
