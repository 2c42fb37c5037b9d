"""Each primitive against XLA, on the values where compilers go wrong."""

import itertools

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
import scipy.special
from compiling import LANES, assert_agrees, assert_same, narrowest, natively
from jax import lax

FLOATS = ["float64", "float32"]


def awkward(dtype):
    if np.dtype(dtype).kind == "b":
        return np.array([False, True, True])
    if np.dtype(dtype).kind != "f":
        ends = np.iinfo(dtype)
        small = np.array([0, 1, -1, 2, -2, 7, -7, ends.bits - 1, ends.bits, 100]).astype(dtype)
        return np.concatenate([small, np.array([ends.min, ends.min + 1, ends.max], dtype)])
    limits = np.finfo(dtype)
    sizes = [
        0,
        limits.tiny / 4,
        limits.tiny,
        0.3,
        0.5,
        1,
        2.5,
        3,
        300,
        3e9,
        1e19,
        limits.max,
        np.inf,
    ]
    return np.array([*sizes, *(-np.array(sizes, dtype)), np.nan], dtype)


def all_pairs(values):
    """Each member has a row of first operands and one of second."""
    return np.meshgrid(values, values)


def each(*names):
    return lambda *operands: {name: getattr(lax, name)(*operands) for name in names}


def flushed(x):
    """Comparisons take a subnormal number for zero; whether one is passed on is left open."""
    return jnp.where(x == 0, jnp.copysign(0, x), x)


COMPARISONS = each("eq", "ne", "lt", "le", "gt", "ge")
TYPES = ["bool", "int8", "uint8", "int32", "uint32", "int64", "uint64", *FLOATS]


def converted(x):
    return {name: lax.convert_element_type(x, name) for name in TYPES}


@pytest.mark.parametrize("dtype", FLOATS)
def test_exact_operations_on_floats(dtype):
    def function(x, y):
        return [
            each("add", "sub", "mul", "div")(x, y),
            lax.nextafter(flushed(x), flushed(y)),
            each("neg", "abs", "sqrt", "is_finite", "square", "sign", "floor", "ceil")(x),
            jax.tree.map(flushed, each("min", "max")(x, y)),
            lax.rem(flushed(x), flushed(y)),
            COMPARISONS(x, y),
            converted(x),
            [lax.round(x, method) for method in lax.RoundingMethod],
            [lax.integer_pow(x, n) for n in (0, 3, 6, -1)],
            flushed(lax.clamp(y, x, x.dtype.type(2))),
            lax.bitcast_convert_type(x, dtype.replace("float", "int")),
            lax.optimization_barrier((x, y)),
        ]

    assert_agrees(function, *all_pairs(awkward(dtype)))


@pytest.mark.parametrize("dtype", ["int8", "int32", "uint32", "int64", "uint64"])
def test_integers_wrap_and_never_trap(dtype):
    def function(x, y):
        shifts = "shift_left", "shift_right_logical", "shift_right_arithmetic"
        return [
            each("add", "sub", "mul", "div", "rem", "min", "max", *shifts)(x, y),
            each("bitwise_and", "bitwise_or", "bitwise_xor")(x, y),
            each("neg", "sign", "bitwise_not", "clz", "population_count")(x),
            [abs(x), x**3, x // 7, x % 7, x[0] // y[0], COMPARISONS(x, y), converted(x)],
        ]

    assert_agrees(function, *all_pairs(awkward(dtype)))


def test_flags_and_choices():
    def function(x, y):
        return [
            each("bitwise_and", "bitwise_or", "bitwise_xor", "min", "max")(x, y),
            [~x, x.any(), x.all(), x.sum(), jnp.argmax(x), x @ y, COMPARISONS(x, y), converted(x)],
            lax.select_n(x.astype("int32") + y, 1.0 * x, 2.0 + y, 5.0 - x),
        ]

    assert_agrees(function, *np.random.default_rng(0).random((2, 9, 11)) < 0.5)


def test_known_numbers_fold_to_what_would_be_computed():
    def function(x):
        whole = lax.iota("int32", 9) - 4
        real = whole.astype(float) / 3
        return [
            [lax.div(a, b) for a, b in itertools.permutations([whole, whole[::-1] + 1])],
            [
                lax.rem(whole, whole[::-1] + 2),
                whole << 30,
                whole >> 1,
                whole * 2**30,
                converted(real),
            ],
            [1 / real, jnp.sqrt(real), x * 0, x * 1, x - 0, 0 - x],
        ]

    assert_agrees(function, awkward("float64")[[0, 5, 12, 26]], rtol=1e-15)


ELEMENTARY = """exp exp2 expm1 log log1p sin cos tan tanh sinh cosh asin acos atan asinh acosh atanh
    cbrt rsqrt logistic erf erfc erf_inv lgamma""".split()


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_at_zeros_infinities_and_nan(dtype):
    def function(x, y):
        # Versions of JAX differ on digamma at zero.
        return each(*ELEMENTARY)(x), lax.digamma(x + (x == 0)), each("pow", "atan2")(x, y)

    values = np.array([0, -0.0, 0.3, -0.3, 1, -1, 2, -2, 3, -3, 25, np.inf, -np.inf, np.nan], dtype)
    eps = np.finfo(dtype).eps
    assert_agrees(function, *all_pairs(values), rtol=200 * eps, atol=4 * eps)


def errors_in_ulps(found, exact):
    limits = np.finfo(found.dtype)
    with np.errstate(all="ignore"):
        rounded = exact.astype(found.dtype)
        error = abs(found - exact) / np.spacing(abs(rounded))
    underflows = (abs(exact) < limits.tiny * (1 + 4 * limits.eps)) & (abs(found) <= 2 * limits.tiny)
    same = (found == rounded) | (np.isnan(found) & np.isnan(exact)) | underflows
    return np.where(same, 0, np.nan_to_num(error, nan=np.inf))


def whole_range(dtype, count, rng):
    """Any bits at all, but no subnormal number; and many near 0, 1, multiples of pi / 2 and overflow."""
    limits = np.finfo(dtype)
    anything = np.frombuffer(rng.bytes(count * limits.dtype.itemsize), dtype)
    near = rng.normal(size=count) * 10 ** rng.uniform(-16, 0, count)
    turns = np.round(10 ** rng.uniform(0, 10, count)) * np.pi / 2
    edge = np.log(float(limits.max)) * rng.choice([-1, 1], count) + rng.uniform(-3, 3, count)
    wide = rng.uniform(-1, 1, count) * rng.choice([1, 4, 45, 750], count)
    others = np.concatenate([near, 1 + near, near - 1, turns, edge, wide]).astype(dtype)
    values = np.concatenate([np.where(np.isnan(anything), np.nan, anything), others])
    return np.where(abs(values) < limits.tiny, 0, values).reshape(-1, 25)


@pytest.mark.skipif(
    np.finfo(np.longdouble).nmant < 60, reason="needs a longer float to compare with"
)
@pytest.mark.parametrize(("dtype", "lanes"), [("float64", "members"), ("float32", "elements")])
def test_elementary_functions_are_within_two_ulps(dtype, lanes):
    rng = np.random.default_rng(1)
    x = whole_range(dtype, 20_000, rng)
    with np.errstate(all="ignore"):
        # Powers that reach from underflow to overflow, and whole ones for negative bases.
        y = rng.uniform(-1.02, 1.02, x.shape) * np.log(np.finfo(dtype).max) / np.log(abs(x))
        y = np.where((x < 0) & (rng.random(x.shape) < 0.9), np.round(y), y).astype(dtype)
        names = "exp", "expm1", "log", "log1p", "sin", "cos", "tanh"
        exact = {name: getattr(np, name)(x.astype(np.longdouble)) for name in names}
        exact["pow"] = x.astype(np.longdouble) ** y
        period = rng.permutation(x.ravel()).reshape(x.shape)
        exact["rem"] = np.fmod(x, period)

    def function(x, y, period):
        return each(*names)(x) | {"pow": lax.pow(x, y), "rem": lax.rem(x, period)}

    for processor in (None, narrowest()):
        found = natively(function, x, y, period, lanes=lanes, processor=processor)
        worst = {name: float(errors_in_ulps(found[name], exact[name]).max()) for name in exact}
        assert max(worst.values()) <= 2 and worst["rem"] == 0, worst


def test_distribution_functions_equal_scipy():
    def function(a, b, x):
        near = x / (1 + x)
        return (
            lax.igamma(a, x),
            lax.igammac(a, x),
            lax.betainc(a, b, near),
            *each("bessel_i0e", "bessel_i1e")(x - 3).values(),
        )

    a, b, x = 10 ** np.random.default_rng(13).uniform(-2, 2.5, (3, 400, 5))
    special = scipy.special
    wanted = special.gammainc(a, x), special.gammaincc(a, x), special.betainc(a, b, x / (1 + x))
    wanted += special.i0e(x - 3), special.i1e(x - 3)
    assert_same(natively(function, a, b, x), wanted, 1e-11, 1e-200)

    def at_ends(a, x):
        return lax.igamma(a, x), lax.igammac(a, x), lax.betainc(a, 2.0, x), lax.bessel_i1e(x)

    a, x = np.meshgrid([0, 0.5, -1, np.nan], [0, 1, -1, np.inf, np.nan])
    assert_agrees(at_ends, a.ravel(), x.ravel(), rtol=1e-13, narrow=False)


def test_special_functions_equal_scipy():
    rng = np.random.default_rng(2)
    x = np.concatenate([10 ** rng.uniform(-5, 8, 2000), rng.uniform(-30, 30, 2000)])
    u = np.concatenate([rng.uniform(-1, 1, 2000), 1 - 10 ** rng.uniform(-15.9, 0, 2000)])
    found = natively(lambda x, u: (lax.lgamma(x), lax.digamma(x), lax.erf_inv(u)), x, u)
    np.testing.assert_allclose(found[0], scipy.special.gammaln(x), 1e-14, 1e-14)
    np.testing.assert_allclose(found[1], scipy.special.digamma(x), 1e-12, 1e-13)
    np.testing.assert_allclose(found[2], scipy.special.erfinv(u), 3e-15)


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_complex_numbers(dtype):
    def function(z, w):
        return [
            each("add", "sub", "mul", "div", "pow", "eq", "ne")(z, w),
            each("neg", "abs", "sign", "exp", "log", "sqrt", "square", "real", "imag", "conj")(z),
            [
                z**3,
                z**-2,
                z.sum(),
                z[:5].prod(),
                z @ w,
                jnp.outer(z, w) @ z,
                z.real + w,
                z.astype(bool),
            ],
            [z[jnp.argmax(w.real)], z.at[jnp.argmax(w.real)].add(1j), jnp.cumsum(z)],
            [
                jnp.fft.fft(z),
                jnp.fft.ifft2(z.reshape(2, 3)),
                jnp.fft.irfft(z, 9),
                jnp.fft.rfft(z.real),
            ],
            jnp.fft.irfft2(jnp.fft.rfft2(z.real.reshape(3, 2))),
        ]

    z, w = (np.random.default_rng(3).normal(size=(2, 9, 6, 2)) @ [1, 1j]).astype(dtype)
    eps = np.finfo(dtype).eps
    assert_agrees(function, z, w, rtol=100 * eps, atol=100 * eps, narrow=False)


def test_complex_numbers_at_zero_and_far_from_it():
    parts = [0, 1, -2, 2.0**700, -(2.0**-700)]
    values = np.array([complex(*pair) for pair in itertools.product(parts, parts)])

    def function(z, w):
        quotient = z / w
        return quotient.real, quotient.imag, abs(z), jnp.sqrt(z), jnp.log(z).real, jnp.sign(z)

    assert_agrees(function, *all_pairs(values), rtol=1e-14, atol=1e-300, narrow=False)


def test_rearranging():
    def function(x):
        return [
            [
                x.T,
                x[::-1, 1::2],
                x.reshape(4, 15),
                jnp.roll(x, 2, 2),
                jnp.tile(x[0], (2, 1)),
                x[:0],
            ],
            [jnp.stack([x, -x], 2), jnp.concatenate([x, x[:, :1] * 2], 1), jnp.split(x, [1], 1)],
            [
                jnp.unstack(x, axis=1),
                lax.reshape(x, (60,), (2, 0, 1)),
                jnp.triu(x[1]),
                x[:, None] - x[None],
            ],
            lax.pad(x, x[0, 0, 0], [(1, -1, 0), (-2, 3, 2), (0, 1, 1)]) + 1,
            jnp.stack([x[i % 3, i % 4, i % 5] + i for i in range(40)]) * x[0, 0, 0],
        ]

    assert_agrees(function, np.random.default_rng(4).normal(size=(9, 3, 4, 5)))


INDICES = np.array([0, 1, 4, 6, 7, 8, -1, -7, -8, 2**31 - 1, -(2**31), 2**32 + 1, -(2**62)])


@pytest.mark.parametrize("dtype", ["int32", "int64", "uint8"])
def test_indices_out_of_range(dtype):
    def function(x, i, many):
        whole = {"allow_negative_indices": False}
        rows = lax.GatherDimensionNumbers((1, 2), (), (0,))
        windows = lax.ScatterDimensionNumbers((1, 2), (), (0,))
        blocks = jnp.broadcast_to(x[:2], (len(many), 2, 5))
        return [
            [lax.dynamic_slice(x, (i, i), size, **whole) for size in ((1, 1), (3, 4), (7, 2))],
            lax.dynamic_update_slice(x, -x[:2, :3], (i, many[0]), **whole),
            lax.dynamic_update_slice(x[0, :2], x[1, :1], (i,), **whole),
            [lax.gather(x, many[:, None], rows, (2, 5), mode=mode) for mode in ("clip", "fill")],
            [lax.scatter_add(x, many[:, None], blocks, windows, mode=m) for m in ("clip", "drop")],
            [x[i], x[many, 1], x[:, many], jnp.take_along_axis(x, many[:7, None], 1)],
            [
                x.at[i].set(0.5),
                x.at[many, 2].max(1.0),
                x.at[many].min(x[0][None]),
                x.at[:, i].mul(2),
            ],
            [(x > 0).at[many, 0].max(True), x.at[many, 1].subtract(x[0, 0])],
        ]

    rng = np.random.default_rng(5)
    x = rng.integers(-9, 9, (len(INDICES), 7, 5)).astype(float)
    assert_agrees(
        function, x, INDICES.astype(dtype), rng.choice(INDICES, (len(x), 11)).astype(dtype)
    )


def test_known_and_shared_indices():
    shared = np.random.default_rng(6).integers(-12, 12, 30)

    def function(x):
        known = lax.iota("int32", 30) * 7 % 23 - 11
        same = jnp.broadcast_to(jnp.argmax(x), (9,))
        return [
            [x[indices], x.at[indices].add(x[indices]), jax.ops.segment_sum(x[indices], indices, 4)]
            for indices in (shared, known, known[:3], same)
        ], [x.at[2:7].add(1), x.at[::3].set(x[1]), jax.vmap(lambda i: x.at[i].set(0))(same)]

    assert_agrees(function, np.random.default_rng(7).integers(-9, 9, (9, 10)).astype(float))


@pytest.mark.parametrize("shape", [(2, 3), (5, 37), (40, 19)])
def test_reductions_with_nan_and_ties(shape):
    def function(x):
        whole = jnp.nan_to_num(x, posinf=9, neginf=-9).astype("int32")
        reductions = jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin
        return [
            [f(v, axis) for f in reductions for v in (x, whole) for axis in (None, 0, 1)],
            [whole.prod(1, dtype="int32"), (x > 0).any(0), (x > -3).all(1), x[:0].sum(0)],
            [lax.reduce_xor(whole, (1,)), jnp.broadcast_to(x[0, 0], (30, 20)).sum(1)],
        ]

    x = np.random.default_rng(8).integers(-3, 4, (9, *shape)).astype(float)
    x[1, 1, 1], x[2, 0, 2], x[2, 1, 1], x[3] = np.nan, np.inf, -np.inf, np.nan
    assert_agrees(function, x, atol=1e-300)


def test_sorting_and_running_totals():
    def function(x):
        return [
            [jnp.argsort(x, axis) for axis in (0, 1)],
            [jnp.sort(x[0]), lax.sort((x[0] > 0, x[1], x[2]), num_keys=2), lax.top_k(x, 3)],
            [jnp.cumsum(x, 1), lax.cummax(x, 0, reverse=True), lax.cummin(x, 1), jnp.cumprod(x, 0)],
            [
                jnp.searchsorted(jnp.sort(x[0]), x[1]),
                jnp.median(x[1]),
                jnp.interp(0.3, jnp.arange(13.0), x[0]),
            ],
        ]

    x = np.random.default_rng(9).integers(-3, 4, (9, 3, 13)).astype(float)
    x[1, 0, :4] = np.nan, -np.inf, -0.0, np.inf
    assert_agrees(function, x, rtol=1e-15, narrow=False)


def test_a_long_sum_of_float32_keeps_its_digits():
    x = np.random.default_rng(10).uniform(1, 2, (2, 200_000)).astype("float32")
    for lanes in LANES:
        np.testing.assert_allclose(natively(jnp.sum, x, lanes=lanes), x.sum(1, float), 1e-7)


def test_products_and_linear_systems():
    shared = np.random.default_rng(11).normal(size=(11, 11))

    def function(a, b):
        triangles = itertools.product([False, True], repeat=3)
        return [
            [a @ b, shared @ b[:, 0], b[:, 0] @ b[:, 1], b[:3, :2] @ a[:2], a[:2] @ b[:, :2]],
            jnp.einsum("bij,bkj->kbi", a[:10].reshape(2, 5, 11), b.T.reshape(2, 3, 11)),
            [jnp.convolve(a[0], b[0], mode) for mode in ("full", "same", "valid")],
            [jnp.linalg.solve(a, b), jnp.linalg.slogdet(a[:4, :4]), jax.scipy.linalg.lu(b)],
            jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), b[:, 0], trans=1),
            [
                lax.linalg.triangular_solve(a[:6, :6], b[:6], left_side=s, lower=low, transpose_a=t)
                for s, low, t in triangles
            ],
        ]

    rng = np.random.default_rng(12)
    a, b = rng.normal(size=(9, 11, 11)), rng.normal(size=(9, 11, 6))
    assert_agrees(function, a, b, rtol=1e-9, atol=1e-12, narrow=False)


def test_random_draws_equal_xla():
    shared = jax.random.key(3)

    def bits(seed):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 5), 3)
        return [
            [jax.random.bits(keys[0], (3, 7), dtype) for dtype in ("uint8", "uint32", "uint64")],
            jax.vmap(lambda key: jax.random.randint(key, (2,), 0, 10))(keys),
            jax.random.uniform(jax.random.fold_in(shared, seed), (9,)),
            jax.random.key_data(keys[seed % 3]),
        ]

    def draws(seed):
        key = jax.random.PRNGKey(seed)
        return [
            jax.random.normal(key, (50,)),
            jax.random.categorical(key, jnp.linspace(0, 1, 9), shape=(20,)),
            jax.random.permutation(key, 7),
        ]

    assert_agrees(bits, np.arange(9) * 2**29)
    assert_agrees(draws, np.arange(9), rtol=1e-13, narrow=False)
