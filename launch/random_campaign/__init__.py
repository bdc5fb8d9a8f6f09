"""A seeded campaign of random problems, judged by exact diagonalisation."""
