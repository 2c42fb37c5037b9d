"""10,000 replicates of a Ricker ring of 16 for 500 generations, with either kind of noise.

Numba draws from an inlined xoshiro256+ generator: normals by the ziggurat method, and counts by inversion
or transformed rejection. The two sides draw different numbers, so their final means and spreads are compared.
"""

import math

import jax.numpy as jnp
import numba
import numpy as np
from harness import Baseline, Measure, in_fresh_process, race

import jaxmeta as jm

R, LEAVING, SD, SIZE, PATCHES, GENERATIONS, REPLICATES = 1.5, 0.1, 0.2, 50, 16, 500, 10_000
RICKER = jm.Model(
    "n",
    jm.Map(lambda x, p: x.n * jnp.exp(p.r * (1 - x.n))),
    jm.Emigration("m"),
    jm.ring(PATCHES),
    {"r": R, "m": LEAVING},
)
# Without reference counts on the generator's state, which would cost more than a draw.
fast = numba.njit(fastmath=True, error_model="numpy", forceinline=True, _nrt=False)


def ziggurat():
    """The edges of 256 layers of equal area under the normal curve (Marsaglia & Tsang 2000)."""
    tail = 3.6541528853610088
    area = tail * math.exp(-(tail**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area * math.exp(tail**2 / 2), tail]
    while len(edges) < 256:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0])


EDGES = ziggurat()
HEIGHTS = np.exp(-(EDGES**2) / 2)
LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(4096)])


@fast
def bits(s):
    result, shifted = s[0] + s[3], s[1] << np.uint64(17)
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= shifted
    s[3] = (s[3] << np.uint64(45)) | (s[3] >> np.uint64(19))
    return result


@fast
def uniform(s):
    return np.int64(bits(s) >> np.uint64(11)) * 2.0**-53


@fast
def normal(s):
    while True:
        word = bits(s)
        layer = np.int64(word >> np.uint64(3)) & 255
        z = (np.int64(word) >> 11) * 2.0**-52 * EDGES[layer]
        if abs(z) < EDGES[layer + 1]:
            return z
        while layer == 0:
            beyond = -math.log(1 - uniform(s)) / EDGES[1]
            if -2 * math.log(1 - uniform(s)) > beyond**2:
                return math.copysign(EDGES[1] + beyond, z)
        if HEIGHTS[layer] + uniform(s) * (HEIGHTS[layer + 1] - HEIGHTS[layer]) < math.exp(
            -z * z / 2
        ):
            return z


@fast
def by_inversion(s, chance, a, b):
    left, k = uniform(s) * (1 - 1e-13) - chance, 0
    while left >= 0:
        k += 1
        chance *= a / k - b
        left -= chance
    return k


@fast
def poisson(s, mean):
    if mean < 10:
        return by_inversion(s, math.exp(-mean), mean, 0.0)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(s) - 0.5, uniform(s)
        edge = 0.5 - abs(u)
        k = math.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if 0 <= k < len(LOG_FACTORIALS):
            hat = math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
            if hat <= k * math.log(mean) - mean - LOG_FACTORIALS[k]:
                return k


@fast
def binomial(s, n, p):
    odds = p / (1 - p)
    return by_inversion(s, math.exp(n * math.log1p(-p)), (n + 1) * odds, odds)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def with_numba(states, whole):
    found = np.empty((len(states), PATCHES))
    for m in numba.prange(len(states)):
        s, x, right, left = states[m].copy(), np.ones(PATCHES), np.empty(PATCHES), np.empty(PATCHES)
        for _ in range(GENERATIONS):
            for j in range(PATCHES):
                if whole:
                    born = poisson(s, SIZE * x[j] * math.exp(R * (1 - x[j])))
                    gone = binomial(s, born, LEAVING)
                    some = binomial(s, gone, 0.5)
                    x[j], right[j], left[j] = (
                        (born - gone) / SIZE,
                        some / SIZE,
                        (gone - some) / SIZE,
                    )
                else:
                    grown = x[j] * math.exp(R * (1 - x[j]) + SD * normal(s))
                    x[j], right[j], left[j] = (
                        (1 - LEAVING) * grown,
                        LEAVING / 2 * grown,
                        LEAVING / 2 * grown,
                    )
            for j in range(PATCHES):
                x[j] += right[j - 1] + left[(j + 1) % PATCHES]
        found[m] = x
    return found


def with_jaxmeta(model, generations=GENERATIONS, replicates=REPLICATES):
    def analysis(m, seed):
        return jm.simulate(m, 1, [0, generations], seed=seed).densities[-1]

    return jm.sweep(analysis, model, {"seed": range(replicates)}, progress=False).value.values


def moments_apart(ours, theirs):
    return max(abs(ours.mean() - theirs.mean()), abs(ours.std() - theirs.std()))


def races():
    states = np.random.default_rng(0).integers(2**64, size=(REPLICATES, 4), dtype=np.uint64)
    for noise, target in ((jm.Environmental(SD), 2), (jm.Demographic(SIZE), 1)):
        model, whole = RICKER.with_noise(noise), isinstance(noise, jm.Demographic)
        baseline = Baseline(
            "Numba", lambda whole=whole: with_numba(states, whole), target, repeats=3
        )
        name = f"{type(noise).__name__} noise, ring of 16 x 10000"
        yield from race(
            name, lambda model=model: with_jaxmeta(model), [baseline], 0.004, moments_apart
        )


def measure():
    yield from races()
    run = "from noise import *; figure = with_jaxmeta(RICKER.with_noise(jm.Environmental(SD)), {}, 64).mean()"
    short, long = (in_fresh_process(run.format(generations))[1] for generations in (500, 500_000))
    yield Measure("Memory of a noisy run 1000 times as long", long / short, "times", most=1.05)
