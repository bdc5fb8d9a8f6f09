"""Models with known answers, and ways to run the command."""
