import jax.numpy as jnp

import jaxmeta as jm


def build(capacity):
    ricker = jm.Map(lambda x, p: x.n * jnp.exp(p.r * (1 - x.n / capacity)))
    return jm.Model(["n"], ricker, jm.Emigration("m"), params={"r": 1.0, "m": 0.1})
