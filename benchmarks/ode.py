"""Rosenzweig-MacArthur on a ring, to t = 200; the answer is each member's final mean prey."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from harness import Baseline, best_time, race
from scipy.integrate import solve_ivp

import jaxmeta as jm

H, MU, THETA, END, RTOL, ATOL = 0.5, 0.8, 0.5, 200.0, 1e-6, 1e-9
SIZES = {2: 8192, 16: 2048, 512: 128}
AGAINST_C = {2: 1.5, 16: 1.0, 512: 0.8}
# Each source file, and how many members share its vector lanes.
C_BUILDS = [("ring_peer.c", 1), ("ring_peer.c", 8), ("ring_fused.c", 8)]


def growth(x, p):
    eaten = x.prey * x.predator / (1 + p.h * x.prey)
    return x.prey * (1 - x.prey / p.k) - eaten, eaten - p.mu * x.predator


def leaving(x, p):
    return 0.0, p.D * (1 + p.theta * p.h * x.prey) / (1 + p.h * x.prey)


def start(patches):
    return np.array([[1.3], [1.2]]) * np.random.default_rng(0).uniform(0.9, 1.1, (2, patches))


def axes(members):
    return {"D": np.geomspace(0.01, 2, 32), "k": np.linspace(2, 8, members // 32)}


def with_jaxmeta(patches, members, space=None, dtype=None, tolerances=(RTOL, ATOL), **options):
    model = jm.Model(
        ("prey", "predator"),
        jm.Flow(growth),
        jm.Emigration(leaving),
        space or jm.ring(patches),
        {"k": 4.0, "h": H, "mu": MU, "D": 0.3, "theta": THETA},
        dtype=dtype,
    )
    x0, (rtol, atol) = start(patches), tolerances

    def mean_prey(m):
        return jm.simulate(m, x0, [0, END], rtol=rtol, atol=atol).densities[-1, 0].mean()

    return jm.sweep(mean_prey, model, axes(members), progress=False, **options)["value"].values


def field(y, k, d, xp):
    v, p = y
    searching = p / (1 + H * v)
    left = d * (1 + THETA * H * v) * searching
    moved = 0.5 * (xp.roll(left, 1) + xp.roll(left, -1)) - left
    return xp.stack([v * (1 - v / k - searching), v * searching - MU * p + moved])


def with_scipy(y0, ks, ds):
    def one(k, d):
        def flat(t, y):
            return field(y.reshape(2, -1), k, d, np).ravel()

        last = solve_ivp(flat, (0, END), y0.ravel(), rtol=RTOL, atol=ATOL).y[:, -1]
        return last[: y0.shape[1]].mean()

    return np.array(list(map(one, ks, ds)))


def one_diffeqsolve(y0, k, d):
    return (
        diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(y, k, d, jnp)),
            diffrax.Tsit5(),
            0.0,
            END,
            None,
            y0,
            stepsize_controller=diffrax.PIDController(RTOL, ATOL),
            max_steps=100_000,
        )
        .ys[-1, 0]
        .mean()
    )


with_plain_vmap = jax.jit(jax.vmap(one_diffeqsolve, (None, 0, 0)))

A = np.array([np.pad(row, (0, 6 - len(row))) for row in diffrax.Tsit5.tableau.a_lower])
E = np.array(diffrax.Tsit5.tableau.b_error)
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def rates(y, k, d, left, out):
    n = len(y) // 2
    for j in range(n):
        v, p = y[j], y[n + j]
        searching = p / (1 + H * v)
        left[j + 1] = d * (1 + THETA * H * v) * searching
        out[j] = v * (1 - v / k - searching)
        out[n + j] = v * searching - MU * p
    left[0], left[n + 1] = left[n], left[1]
    for j in range(n):
        out[n + j] += 0.5 * (left[j] + left[j + 2]) - left[j + 1]


@compiled
def one_runge_kutta(y0, k, d):
    size = len(y0)
    y, ahead, s, left = y0.copy(), y0.copy(), np.zeros((7, size)), np.empty(size // 2 + 2)
    t, h = 0.0, 0.01
    rates(y, k, d, left, s[0])
    while t < END - 1e-9:
        h = min(h, END - t)
        for stage in range(6):
            a0, a1, a2, a3, a4, a5 = A[stage]
            for j in range(size):
                ahead[j] = y[j] + h * (
                    a0 * s[0, j]
                    + a1 * s[1, j]
                    + a2 * s[2, j]
                    + a3 * s[3, j]
                    + a4 * s[4, j]
                    + a5 * s[5, j]
                )
            rates(ahead, k, d, left, s[stage + 1])
        error = 1e-30
        for j in range(size):
            local = 0.0
            for q in range(7):
                local += E[q] * s[q, j]
            error += (h * local / (ATOL + RTOL * max(abs(y[j]), abs(ahead[j])))) ** 2 / size
        if error < 1:
            t += h
            for j in range(size):
                y[j], s[0, j] = ahead[j], s[6, j]
        h *= min(10.0, max(0.2, 0.9 * error**-0.1))
    return y[: size // 2].mean()


@numba.njit(parallel=True)
def with_numba(y0, ks, ds):
    found, threads = np.empty(len(ks)), numba.get_num_threads()
    for thread in numba.prange(threads):
        # Interleaved, so that each core gets its share of the costly members.
        for i in range(np.int64(thread), len(ks), threads):
            found[i] = one_runge_kutta(y0, ks[i], ds[i])
    return found


def in_c(y0, ks, ds, file, lanes, folder):
    library = Path(folder) / f"{file}-{y0.shape[1]}-{lanes}.so"
    flags = "-O3 -march=native -ffast-math -fopenmp -fPIC -c".split()
    source, code = Path(__file__).with_name(file), library.with_suffix(".o")
    subprocess.run(
        ["cc", *flags, f"-DN={y0.shape[1]}", f"-DW={lanes}", source, "-o", code], check=True
    )
    # Linking without -ffast-math keeps the library from changing this process's rounding.
    subprocess.run(["cc", "-shared", "-fopenmp", code, "-o", library, "-lm"], check=True)
    function, array = ctypes.CDLL(str(library)).run, np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = [ctypes.c_int, array, array, array, ctypes.c_double, array]

    def run():
        found = np.empty(len(ks))
        function(len(ks), ks, ds, y0, END, found)
        return found

    return run


def typical_difference(ours, theirs):
    """A few members are chaotic, and no two solvers agree on those."""
    return float(np.quantile(abs(ours - theirs), 0.9))


def measure():
    for patches, members in SIZES.items():
        y0, few = start(patches), slice(None, None, members // 8 + 1)
        ds, ks = (v.ravel() for v in np.meshgrid(*axes(members).values(), indexing="ij"))
        baselines = [
            Baseline("SciPy loop", lambda: with_scipy(y0, ks[few], ds[few]), None, few, True, 1),
            Baseline(
                "plain vmap",
                lambda: with_plain_vmap(y0, ks, ds),
                8 if patches == 16 else None,
                repeats=1,
            ),
            Baseline("Numba", lambda: with_numba(y0.ravel(), ks, ds), 1.5),
        ]
        with tempfile.TemporaryDirectory() as folder:
            if shutil.which("cc"):
                builds = [in_c(y0, ks, ds, *build, folder) for build in C_BUILDS]
                seconds = {build: best_time(build) for build in builds}
                baselines += [
                    Baseline("C, plain loops", min(builds[:2], key=seconds.get)),
                    Baseline("C, best build", min(builds, key=seconds.get), AGAINST_C[patches]),
                ]
            yield from race(
                f"ODE, ring of {patches} x {members}",
                lambda: with_jaxmeta(patches, members),
                baselines,
                5e-3,
                typical_difference,
            )
