"""A traced program, compiled for many members at once. No ecology and no numerics."""
