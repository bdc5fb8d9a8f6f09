"""Fock operators, the local Hamiltonian and its conserved charges."""
