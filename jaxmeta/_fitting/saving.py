"""Fits as JSON. Every later release must read each version that has been written."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._results.messages import one_of
from .._results.status import Status
from .._writing import replacing
from ..kernels import Kernel, Mixture
from ..kernels._names import FAMILIES, name_of
from . import families
from .censuses import censuses_setup
from .climbing import Summit
from .counts import counts_setup
from .distances import distances_setup
from .problem import Setup
from .result import Fit

VERSION = 1
_NAMED = ("params", "standard_errors")
_LISTED = ("on_boundary", "unidentified", "notes")


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so those are written as R and Python both read them."""
    if isinstance(value, dict):
        return {name: _plain(v) for name, v in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return "NaN" if np.isnan(value) else "Inf" if value > 0 else "-Inf"
    return value


def _described(kernel: Kernel) -> dict[str, Any]:
    about = {"family": name_of(type(kernel)), "dim": kernel.dim}
    if isinstance(kernel, Mixture):
        return about | {"kernels": [*map(_described, kernel.kernels)], "weights": kernel.weights}
    return about | {"params": kernel.params}


def _kernel(about: dict[str, Any] | None) -> Kernel | None:
    if about is not None and about["family"] == "mixture":
        parts: Any = [*map(_kernel, about["kernels"])]
        return (
            None
            if any(p is None for p in parts)
            else Mixture(parts, about["weights"], dim=about["dim"])
        )
    if about is None or about["family"] not in FAMILIES:
        return None
    return FAMILIES[about["family"]](**about["params"], dim=about["dim"])


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit whole, or leave the old file as it is."""
    content = {
        "format": "jaxmeta fit",
        "version": VERSION,
        "kind": fit._kind,
        "status": int(fit.status),
    }
    fields = ("family", *_NAMED, "covariance", "log_likelihood", "aic", "observations", *_LISTED)
    content |= {name: getattr(fit, name) for name in fields}
    content["order"] = list(fit.params)
    content["kernel"] = None if fit.kernel is None else _described(fit.kernel)
    content |= {"coordinates": fit._summit.u, "hessian": fit._summit.hessian, "data": fit._recipe}
    entries = (
        f"  {json.dumps(k)}: {json.dumps(_plain(v), allow_nan=False)}" for k, v in content.items()
    )
    with replacing(Path(path)) as temporary:
        temporary.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def load_fit(
    path: str | os.PathLike[str], *, model: Any = None, x0: Any = None, kernel: Kernel | None = None
) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Functions are not saved. A fit of a model or a `Custom` kernel opens with all its numbers; to
    compute more from it, pass the `model` (and `x0`, if that was a function) or the `kernel` again.
    """
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != "jaxmeta fit":
            raise ValueError(f"its format is {content['format']!r}")
        version = int(content["version"])
        fields = _fields(content) if version <= VERSION else {}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not a whole jaxmeta fit: {cause}. Save the fit again."
        ) from None
    if version > VERSION:
        raise ValueError(
            f"{path} has version {version}, but this jaxmeta reads {VERSION}; upgrade it."
        )
    if fields["kernel"] is None and kernel is not None:
        fields["kernel"] = families.template_of(
            kernel, fields["_recipe"].get("dim", kernel.dim), 1, fields["params"]
        )
    return Fit(**fields, _setup=_setup(fields, model, x0))


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    def array(name: str) -> np.ndarray:
        return np.array(content[name], float)

    one_of("kind", content["kind"], ("distances", "counts", "model"))
    recipe = {
        k: np.array(v, float) if isinstance(v, list) else v for k, v in content["data"].items()
    }
    fields: dict[str, Any] = {
        name: {k: float(content[name][k]) for k in content["order"]} for name in _NAMED
    }
    fields |= {name: tuple(content[name]) for name in _LISTED}
    fields |= {name: float(content[name]) for name in ("log_likelihood", "observations")}
    summit = Summit(
        array("coordinates"), -fields["log_likelihood"], array("hessian"), content["status"] == 0
    )
    fields |= {
        "status": Status(content["status"]),
        "family": content["family"],
        "covariance": array("covariance"),
    }
    return fields | {
        "kernel": _kernel(content["kernel"]),
        "_summit": summit,
        "_kind": content["kind"],
        "_recipe": recipe,
    }


def _setup(fields: dict[str, Any], model: Any, x0: Any) -> Setup | None:
    recipe, kernel = fields["_recipe"], fields["kernel"]
    if fields["_kind"] != "model":
        build: Any = distances_setup if fields["_kind"] == "distances" else counts_setup
        # A family chooses its starts from the data, as it did for the fit.
        return (
            None
            if kernel is None
            else build(type(kernel) if fields["family"] in FAMILIES else kernel, **recipe)
        )
    if model is None or (isinstance(recipe["x0"], str) and x0 is None):
        return None
    limits = {
        name: np.array(recipe["parameters"][name], float)
        for name in fields["params"]
        if name in recipe["parameters"]
    }
    return censuses_setup(
        model,
        **recipe
        | {"parameters": limits, "x0": x0 if isinstance(recipe["x0"], str) else recipe["x0"]},
    )
