"""One solve on one hierarchy: from the modes of a bath to the steady state and G."""
