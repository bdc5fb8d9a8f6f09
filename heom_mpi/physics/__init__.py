"""What a problem is: the local Hamiltonian, its baths, and the lattice around it."""
