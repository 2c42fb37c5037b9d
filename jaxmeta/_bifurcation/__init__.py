"""Equilibria, branches and bifurcation curves. A compiled function is steered from NumPy."""
