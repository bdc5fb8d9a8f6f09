"""The ways to make the hierarchy finite, behind one interface."""
