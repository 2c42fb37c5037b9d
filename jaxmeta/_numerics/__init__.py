"""Small eigenproblems, solvers, status codes and batching. No ecology."""
