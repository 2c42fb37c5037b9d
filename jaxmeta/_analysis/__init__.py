"""Analyses. They know a model only through its vector field or step, and its modes."""
