"""How each JAX primitive becomes nodes. `table.py` lists them all."""
