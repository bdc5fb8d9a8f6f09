"""References for Kanamori terms from TRIQS's CT-HYB. Nothing here uses the solver."""
