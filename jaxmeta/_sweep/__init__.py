"""Sweeps. They know an analysis only as a function of a model."""
