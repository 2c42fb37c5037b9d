"""Eigenproblems, Newton's method, special functions and time steps. No ecology."""
