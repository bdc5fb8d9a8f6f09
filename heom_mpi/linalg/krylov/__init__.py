"""Linear solves. No other folder imports petsc4py."""
