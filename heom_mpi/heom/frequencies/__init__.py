"""Steps 3 to 5 of a solve: scatter the frequency points, solve them, and join them to curves."""
