import re

import jax
import numpy as np
from support import logistic

import jaxmeta as jm


def test_float32_products_ask_a_gpu_for_full_precision():
    model = logistic(jm.network(np.full((40, 40), 1 / 40))).astype("float32")
    run = jax.jit(lambda r: jm.simulate(model.with_params(r=r), [0.5], [0, 1]).densities)
    text = run.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
