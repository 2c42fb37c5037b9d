"""Open a saved fit, and rebuild its likelihood from the data that were saved with it."""

import dataclasses
import json
from pathlib import Path

import numpy as np

from .._model.model import Model
from .._results.messages import one_of
from .._results.status import Status
from .._types import FilePath
from ..kernels import Kernel
from ..kernels._names import FAMILIES
from . import families
from .censuses import Start, censuses_setup
from .counts import counts_setup
from .distances import distances_setup
from .fit_file import FORMAT, VERSION, Entries, kernel_from
from .likelihood import Setup
from .optimiser import Optimum
from .result import Fit


def load_fit(
    path: FilePath,
    *,
    model: Model | None = None,
    x0: Start | None = None,
    kernel: Kernel | None = None,
) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Functions are not saved. A fit of a model or a `Custom` kernel opens with all its numbers; to
    compute more from it, pass the `model` (and `x0`, if that was a function) or the `kernel` again.
    """
    try:
        entries = json.loads(Path(path).expanduser().read_bytes())
        if entries["format"] != FORMAT:
            raise ValueError(f"its format is {entries['format']!r}")
        version = int(entries["version"])
        fit = _fit_from(entries) if version <= VERSION else None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not a whole jaxmeta fit: {cause}. Save the fit again."
        ) from None
    if fit is None:
        raise ValueError(
            f"{path} has version {version}, but this jaxmeta reads {VERSION}; upgrade it."
        )
    if fit.kernel is None and kernel is not None:
        dim = fit._arguments.get("dim") or kernel.dim or 2
        fit = dataclasses.replace(fit, kernel=families.template_of(kernel, dim, 1, fit.params))
    setup = _model_setup(fit, model, x0) if fit._kind == "model" else _kernel_setup(fit)
    return dataclasses.replace(fit, _setup=setup)


def _fit_from(entries: Entries) -> Fit:
    """The fit's numbers, as yet without its likelihood."""

    def array(key: str) -> np.ndarray:
        return np.array(entries[key], float)

    def by_parameter(key: str) -> dict[str, float]:
        # Other programs may reorder the keys of an object, so the order is saved as a list.
        return {name: float(entries[key][name]) for name in entries["order"]}

    one_of("kind", entries["kind"], ("distances", "counts", "model"))
    converged = np.array(entries["status"] == Status.SUCCESS)
    return Fit(
        status=Status(entries["status"]),
        family=entries["family"],
        params=by_parameter("params"),
        standard_errors=by_parameter("standard_errors"),
        covariance=array("covariance"),
        kernel=None if entries["kernel"] is None else kernel_from(entries["kernel"]),
        log_likelihood=float(entries["log_likelihood"]),
        observations=float(entries["observations"]),
        on_boundary=tuple(entries["on_boundary"]),
        unidentified=tuple(entries["unidentified"]),
        notes=tuple(entries["notes"]),
        _optimum=Optimum(
            array("coordinates"), -array("log_likelihood"), array("hessian"), converged
        ),
        _kind=entries["kind"],
        _arguments={
            name: np.array(value, float) if isinstance(value, list) else value
            for name, value in entries["data"].items()
        },
        _setup=None,
    )


def _kernel_setup(fit: Fit) -> Setup | None:
    if fit.kernel is None:
        return None
    # A family chooses its starts from the data, as it did for the fit.
    family = type(fit.kernel) if fit.family in FAMILIES else fit.kernel
    if fit._kind == "distances":
        return distances_setup(family, **fit._arguments)
    return counts_setup(family, **fit._arguments)


def _model_setup(fit: Fit, model: Model | None, x0: Start | None) -> Setup | None:
    arguments = dict(fit._arguments)
    # A start that was a function is saved as the word "function".
    needs_x0 = isinstance(arguments["x0"], str)
    if model is None or (needs_x0 and x0 is None):
        return None
    if needs_x0:
        arguments["x0"] = x0
    limits = arguments["parameters"]
    arguments["parameters"] = {
        name: np.array(limits[name], float) for name in fit.params if name in limits
    }
    return censuses_setup(model, **arguments)
