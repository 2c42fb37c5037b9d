"""Maximum likelihood. It knows a model only through `simulate`."""
