import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import logistic

import jaxmeta as jm


def pair(function=lambda x, p: (-x.a, -x.b), movement=None, **more):
    return jm.Model(("a", "b"), jm.Flow(function), movement, jm.ring(3), {"rate": 1.0}, **more)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pair(lambda x, p: x.a), r"returned 1 value, but the model has 2 species \(a, b\)"),
        (lambda: pair(lambda x, p: None), "returned 0 values"),
        (lambda: pair(movement=jm.Emigration((1, 2, 3))), "returned 3 values"),
        (lambda: pair(lambda x, p: (p.rte, 0)), "unknown parameter 'rte'. Did you mean 'rate'"),
        (lambda: pair(lambda x, p: (x.c, 0)), "unknown species 'c'"),
        (lambda: pair(lambda x, p: (np.exp(x.a), 0)), "jax.numpy"),
        (lambda: pair(lambda x, p: (1 if x.a > 0 else 0, 0)), "jnp.where"),
        (lambda: pair(lambda x: x), r"must take \(x, p\)"),
        (lambda: pair().with_params(Rate=2), "Did you mean 'rate'"),
        (lambda: pair().with_params(rate=np.nan), "'rate' holds nan"),
        (lambda: pair().with_params(rate="fast"), "'rate' must be real numbers"),
        (lambda: pair().with_params(rate=jm.per_patch([1, 2])), "3 patches"),
        (lambda: logistic(jm.ring(3), r=[1, 2, 3]), "per_patch"),
        (lambda: pair().with_space({"a": jm.ring(3)}), "no entry for b"),
        (lambda: pair().with_space({"a": jm.ring(3), "b": jm.ring(4)}), "a: 3, b: 4"),
        (lambda: pair().with_space(np.eye(3)), "jm.network"),
        (lambda: jm.Model(("a b",), jm.Flow(lambda x, p: 0)), "'a b'"),
        (lambda: jm.Emigration((0, -1)), "at least 0, got -1"),
        (lambda: jm.DoubleJump(1, 1.5), "at most 1, got 1.5"),
        (lambda: jm.simulate(logistic(), [-1], [0, 1]), "x0 holds the negative density -1"),
        (lambda: jm.simulate(pair(), [1, 1, 1], [0, 1]), r"x0 has shape \(3,\)"),
        (lambda: jm.simulate(logistic(m=-2), [1], [0, 1]), "emigration rate of 'n' is -2"),
        (lambda: jm.stability(logistic(m=-2), [1]), "emigration rate of 'n' is -2"),
        (
            lambda: jm.sweep(lambda m: jm.stability(m, [1]), logistic(m=-2), {"r": [1]}),
            "rate of 'n' is -2",
        ),
        (
            lambda: jm.simulate(logistic(kind=jm.Map, m=1.2), [0.5], [0, 1]),
            "fraction of 'n' is 1.2",
        ),
        (lambda: jm.simulate(logistic(kind=jm.Map), [0.5], [0, 1.5]), "whole generations"),
        (lambda: jm.simulate(logistic(), [1], [0, 2, 1]), "times must increase"),
        (lambda: jm.simulate(logistic(), [1], 10), "times must list"),
        (lambda: jm.simulate(logistic(), [1], [0, 1], solver="stif"), "Did you mean 'stiff'"),
        (
            lambda: jm.simulate(logistic().astype("float32"), [1], [0, 1], rtol=1e-8),
            "beyond float32",
        ),
        (lambda: jm.stability(logistic()), "guess is missing"),
        (lambda: jm.stability(pair(lambda x, p, t: x), (1, 1)), "depend on time"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        build()


def test_with_params_copies_and_reaches_the_spaces():
    model = pair().with_space({"a": jm.ring(3), "b": jm.ring(3)})
    changed = model.with_params(rate=2, b_stay=0.5)
    assert (model.params["rate"], changed.params["rate"]) == (1, 2)
    assert [changed.space[s].matrix()[0, 0] for s in "ab"] == [0, 0.5]


def test_perturb_is_seeded_small_and_the_same_for_any_count():
    small, large = (
        jm.perturb(pair().with_space(jm.ring(n)), (2, 0), 0.01, seed=3) for n in (3, 50)
    )
    np.testing.assert_array_equal(small, large[:, :3])
    assert 0.015 < abs(large[0] - 2).max() <= 0.02
    assert not large[1].any()
    assert (jm.perturb(pair(), (2, 0), 0.01, seed=4)[0] != small[0]).all()


@pytest.mark.parametrize("exponent", [-2.0, -1.0, 0.0, 0.5, 1.0, 1.5, 8.0])
def test_responses_have_finite_gradients_in_an_empty_patch(exponent):
    value, slopes = jax.value_and_grad(jm.hill, (0, 1, 2))(0.0, 2.0, exponent)
    assert value == (1 - np.sign(exponent)) / 2
    assert slopes == (exponent / 2 * (abs(exponent) == 1), 0, 0)
    assert jm.hill(3.0, 2.0, exponent) == pytest.approx(1 / (1 + (2 / 3) ** exponent))
    assert jax.grad(jm.power, (0, 1))(0.0, abs(exponent)) == (abs(exponent) == 1, 0)
    assert jm.power(jnp.array(3.0), abs(exponent)) == pytest.approx(3 ** abs(exponent))


def test_arithmetic_on_a_slice_of_the_densities_is_explained():
    with pytest.raises(TypeError, match=r"jnp\.asarray\(x\)\[1:\]"):
        jm.Model(["a", "b"], jm.Flow(lambda x, p: 1 - x[::-1]))
    model = jm.Model(["a", "b"], jm.Flow(lambda x, p: 1 - jnp.asarray(x)[::-1]))
    np.testing.assert_array_equal(jm.rates(model, [3.0, 5.0]).ravel(), [-4, -2])
