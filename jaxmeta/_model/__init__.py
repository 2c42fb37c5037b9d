"""A model: local dynamics, a movement rule and a space."""
