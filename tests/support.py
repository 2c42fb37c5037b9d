"""Independent answers, and the small models that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, linear_sum_assignment

import jaxmeta as jm

ROOT = Path(__file__).parent.parent
# Values for the five papers, computed from their full systems with NumPy, SciPy and SymPy.
_REFERENCE = json.loads(
    (ROOT / "tests" / "reference.json").read_text(),
    object_hook=lambda d: complex(d["re"], d["im"]) if set(d) == {"re", "im"} else d,
)


def references(prefix):
    """The entries whose names start so, such as "jansen-lloyd/lv.flip"."""
    found = [SimpleNamespace(name=k, **v) for k, v in _REFERENCE.items() if k.startswith(prefix)]
    assert found
    return found


def reference(name):
    return SimpleNamespace(name=name, **_REFERENCE[name])


def agrees(found, entry, key=None):
    """Assert a value within the entry's own tolerance, plus the rounding of its 12 digits."""
    wanted = entry.value if key is None else entry.value[key]
    np.testing.assert_allclose(
        found,
        wanted,
        rtol=entry.tol.get("rtol", 0) + 5e-12,
        atol=entry.tol.get("atol", 0),
        err_msg=entry.name,
    )


def root(function, low, high):
    return brentq(lambda v: float(function(v)), low, high, xtol=1e-14, rtol=1e-14)


def spectra_differ(a, b):
    """The largest distance between two sets of eigenvalues, paired as well as they can be."""
    a, b = np.ravel(a), np.ravel(b)
    assert len(a) == len(b)
    distance = abs(a[:, None] - b[None])
    return distance[linear_sum_assignment(distance)].max()


def jacobian(function, x):
    """By complex steps, which are exact to rounding and owe nothing to JAX."""
    steps = np.eye(x.size).reshape(-1, *x.shape)
    return np.array([function(x + 1e-30j * step).imag.ravel() / 1e-30 for step in steps]).T


def scipy_run(field, x0, times, **options):
    """(time, *x0.shape), from SciPy on the full system."""
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14} | options
    shape = np.shape(x0)
    found = solve_ivp(
        lambda t, y: np.ravel(field(t, y.reshape(shape))),
        (times[0], times[-1]),
        np.ravel(x0),
        t_eval=times,
        **options,
    )
    return found.y.T.reshape(-1, *shape)


def ring_matrix(n):
    return (np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1)) / 2


def chain_matrix(n):
    q = (np.eye(n, k=1) + np.eye(n, k=-1)) / 2
    q[0, 0] += 0.5
    q[-1, -1] += 0.5
    return q


def predation(q, k=4.0, h=0.5, mu=0.8, D=0.3, theta=0.5):
    """The Rosenzweig-MacArthur system of the catalogue, in NumPy."""

    def field(t, x):
        v, p = x
        eaten, leaving = v * p / (1 + h * v), D * (1 + theta * h * v) / (1 + h * v) * p
        return np.array([v * (1 - v / k) - eaten, eaten - mu * p + leaving @ q - leaving])

    return field


def logistic_growth(x, p):
    return p.r * x.n * (1 - x.n)


def logistic(space=None, kind=jm.Flow, **params):
    return jm.Model(
        ["n"], kind(logistic_growth), jm.Emigration("m"), space, {"r": 1.0, "m": 0.1} | params
    )


def run_python(*arguments, folder=None, check=True, **environment):
    """A fresh process, which knows nothing of this one's JAX settings but its cache."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    env = {k: v for k, v in (inherited | environment).items() if v is not None}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def monodromy(field, x, period):
    """The derivative of the state after one period, from SciPy on the variational equations."""

    def both(t, y):
        state, matrix = y[0].reshape(x.shape), y[1:]
        return np.vstack(
            [np.ravel(field(t, state)), jacobian(lambda v: field(t, v), state) @ matrix]
        )

    return scipy_run(both, np.vstack([x.ravel(), np.eye(x.size)]), [0, period])[-1, 1:]


def field_data(name):
    """Other people's data, which is not ours to ship."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the field data {name} is not beside the checkout")
    return path
