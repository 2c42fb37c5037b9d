"""What a sweep computes, in a form that can be stored and compared."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from .._machine import cores
from .._model.parameters import PerPatch
from .._tracing.programs import digest, digest_of_values, opened
from .program import Program

# By part, such as "parameter", and then by name.
Facts: TypeAlias = dict[str, dict[str, str]]
_ABSENT = "absent"


def _hashed(program: Program, constants: Iterable[ArrayLike]) -> str:
    arithmetic = digest(opened(program.traced)[0], portable=True)
    return digest_of_values([np.frombuffer(arithmetic.encode(), np.uint8), *constants])[:20]


def code(program: Program) -> dict[str, str]:
    """A hash of the traced analysis and every bit of its constants."""
    return {"the traced sweep": _hashed(program, opened(program.traced)[1])}


def computation(program: Program) -> str:
    """The same without the last digits, in which a network's modes differ between machines.

    It only checks that a Dask worker, which was sent the exact numbers, traces what we do.
    """

    def rounded(constant: jax.Array) -> ArrayLike:
        if not np.ndim(constant) or not jax.dtypes.issubdtype(constant.dtype, np.inexact):
            return constant
        value = np.asarray(constant)
        size = abs(value[np.isfinite(value)]).max(initial=0) or 1
        return np.append((value / size).round(11) + 0.0, np.float32(size))

    return _hashed(program, map(rounded, opened(program.traced)[1]))


def has_callbacks(program: Program) -> bool:
    """Whether the sweep calls Python functions that no hash can look into."""
    return bool(digest(opened(program.traced)[0]).opaque)


@functools.cache
def versions() -> dict[str, str]:
    """Those of Python and of the packages that compute. A checkout changes within one version."""
    names = ("jaxmeta", "jax", "jaxlib", "diffrax", "equinox", "optimistix", "numpy", "scipy")
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(path.read_bytes())
    found = {name: importlib.metadata.version(name) for name in names}
    return found | {"jaxmeta source": source.hexdigest()[:12], "python": platform.python_version()}


@functools.cache
def machine() -> dict[str, str]:
    """What can change the last bits of a constant that NumPy, LAPACK or JAX works out."""
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    limits = [os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OMP", "OPENBLAS", "MKL")]
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": model[1] if model else platform.processor(),
        "threads": " ".join([str(cores()), *limits]).strip(),
        "device": jax.local_devices()[0].device_kind,
    }


def _shown(given: ArrayLike) -> str:
    values = np.asarray(given, float)
    if values.ndim == 0:
        return repr(values.item())
    ends = f"from {values.flat[0]:g} to {values.flat[-1]:g}" if values.size else ""
    return f"{values.size} values {ends} (hash {digest_of_values([values])[:12]})"


def description(program: Program) -> Facts:
    """What two sweeps must have in common to share a store. The wording is in users' files."""
    _, model, members, _ = program.arguments
    swept = {column.name for column in members.columns if not column.argument}
    params = {
        k: _shown(v.values if isinstance(v, PerPatch) else v)
        for k, v in model.params.items()
        if k not in swept
    }
    return {
        "model": {
            "species": ", ".join(model.species),
            "dtype": model.dtype.name,
            "space": repr(model.space),
        },
        "parameter": dict(sorted(params.items())),
        "grid": {"axes": ", ".join(members.sizes)},
        "axis": {column.name: _shown(column.values) for column in members.columns},
        "analysis": {"seeds": ", ".join(program.seeds) or "none"},
        "variable": {
            v.name: f"{np.dtype(v.dtype).name} {list(v.shape)}" for v in program.outputs.variables
        },
    }


class Difference(NamedTuple):
    """A fact in a store, and in the present call."""

    part: str
    name: str
    there: str
    here: str

    def __str__(self) -> str:
        return f"{self.part} {self.name} is {self.there} there, and {self.here} here"

    def may_be_an_upgrade(self, keep: Iterable[str] | None) -> bool:
        """Whether other versions might describe one and the same call in these two ways."""
        if self.part == "variable" and self.there == _ABSENT:
            return self.name not in (keep or ())
        if self.part == "variable":
            # A count may be held in more or fewer bits.
            return len({re.sub(r"^int\d+", "int", text) for text in (self.there, self.here)}) == 1
        if self.part == "parameter":
            return self.there == _ABSENT
        if self.name == "seeds" and self.part == "analysis":
            there, here = (set(text.split(", ")) - {"none"} for text in (self.there, self.here))
            return there <= here or here <= there
        if self.name == "space" and self.part == "model":
            # The kind and size come first. Later options and hashes may be worded differently.
            return len({re.split("[,)]", text)[0] for text in (self.there, self.here)}) == 1
        return False


def differences(stored: Facts, wanted: Facts) -> Iterator[Difference]:
    """Each fact that differs. A part that an older store lacks is not compared."""
    for part, facts in stored.items():
        for name in facts | wanted.get(part, {}):
            there, here = facts.get(name, _ABSENT), wanted.get(part, {}).get(name, _ABSENT)
            if there != here:
                yield Difference(part, name, there, here)
