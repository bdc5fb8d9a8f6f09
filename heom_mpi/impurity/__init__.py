"""One solve on a given hierarchy, to given tolerances."""
