"""What analyses know of a model."""
