"""The counterparts of the paper's figures, the phase diagram, and the comparison with QMC."""
