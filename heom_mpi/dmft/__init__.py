"""The self-consistency loop, its mixing and the chemical potential."""
