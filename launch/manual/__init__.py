"""Regenerates every table and figure of the manual."""
