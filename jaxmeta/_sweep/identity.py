"""What a sweep computes, in a form that can be stored and compared."""

import functools
import hashlib
import importlib.metadata
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._model.model import try_one_patch
from .._tracing.programs import digest, digest_of_values, opened
from .program import Program


def _of_trace(traced: Any) -> str:
    jaxpr, constants = opened(traced)

    def rounded(value: Any) -> Any:
        """A network's modes differ in their last bits from one machine to the next."""
        if not jax.dtypes.issubdtype(value.dtype, np.inexact) or value.ndim == 0:
            return value
        value = np.asarray(value)
        size = abs(value[np.isfinite(value)]).max(initial=0) or 1
        return np.append((value / size).round(11) + 0.0, np.float32(size))

    values = [rounded(c if hasattr(c, "dtype") else np.asarray(c)) for c in constants]
    return digest_of_values(
        [np.frombuffer(digest(jaxpr, portable=True).encode(), np.uint8), *values]
    )[:20]


def computation(program: Program) -> str:
    """A hash of the whole traced analysis and its constants."""
    return _of_trace(program.traced)


def _shown(values: Any) -> str:
    values = np.asarray(values, float)
    if values.ndim == 0:
        return repr(values.item())
    ends = f"from {values.flat[0]:g} to {values.flat[-1]:g}" if values.size else ""
    return f"{values.size} values {ends} (hash {digest_of_values([values])[:12]})"


def description(program: Program) -> dict[str, dict[str, str]]:
    """By part, the facts that must agree for two sweeps to share a store, whatever the versions."""
    _, model, members, _ = program.arguments
    swept = {column.name for column in members.columns if not column.argument}
    params = {k: _shown(getattr(v, "values", v)) for k, v in model.params.items() if k not in swept}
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


def code(program: Program) -> dict[str, str]:
    """Hashes of the traced functions. Other versions of the packages trace them differently."""
    equations = _of_trace(jax.make_jaxpr(try_one_patch)(program.arguments[1]))
    return {
        "the model's equations": equations,
        "the analysis, or a setting or number that it uses": computation(program),
    }


@functools.cache
def versions() -> dict[str, str]:
    """Those of Python and of the packages that compute. A checkout changes within one version."""
    names = ("jaxmeta", "jax", "jaxlib", "diffrax", "equinox", "numpy")
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(path.read_bytes())
    found = {name: importlib.metadata.version(name) for name in names}
    return found | {"jaxmeta source": source.hexdigest()[:12], "python": platform.python_version()}


def differences(
    stored: dict[str, dict[str, str]], wanted: dict[str, dict[str, str]]
) -> Iterator[str]:
    """Each fact that differs, in words. A part that an older store lacks is not compared."""
    for part, facts in stored.items():
        for name in facts | wanted.get(part, {}):
            there, here = facts.get(name, "absent"), wanted.get(part, {}).get(name, "absent")
            if there != here:
                yield f"{part} {name} is {there} there, and {here} here"
