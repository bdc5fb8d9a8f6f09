"""Observables, checks, transport and plots."""
