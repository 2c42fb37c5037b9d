"""Questions about noisy models: extinction, invasion, synchrony and weak fluctuations."""
