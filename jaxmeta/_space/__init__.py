"""Where those who leave a patch land, and the spatial modes that follow. No species."""
