"""Study files: a model, a space, an analysis and axes, in TOML."""

import dataclasses
import inspect
import sys
import tomllib
import types
from pathlib import Path
from typing import Any

import numpy as np

import jaxmeta as jm

from .. import Behaviour, Model, per_patch
from .._files.cells import decoded, read_bytes
from .._files.export import FORMATS
from .._results.messages import one_of
from . import tables
from .analyses import Analysis
from .kinds import KINDS
from .spaces import read_file, read_space, read_start

FORMAT = 1
USER_MODULE = "jaxmeta_study_model"
PICTURES = (".png", ".pdf", ".svg")


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked study. Paths are relative to the current folder."""

    title: str
    model: Model
    analysis: Analysis
    axes: dict[str, Any]
    keep: list[str] | None
    results: list[Path]
    picture: Path
    # False for none; None if the study leaves it open.
    store: Any
    text: str


def read_study(path: Path) -> Study:
    """Read a study and check it, before anything is compiled."""
    if not path.is_file():
        raise ValueError(
            f"there is no file {str(path)!r}. `jaxmeta demo` writes a study to start from."
        )
    try:
        content = tomllib.loads(text := decoded(path, read_bytes(path)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not TOML: {error}") from None
    version = content.get("format", FORMAT)
    if version != FORMAT:
        raise ValueError(
            f"{path} has format = {version!r}, but this jaxmeta reads {FORMAT}; "
            + ("upgrade it." if isinstance(version, int) else "write it as a bare number.")
        )
    known = ("format", "title", "model", "space", "analysis", "axes", "output")
    tables.table(str(path), content, known, ("model", "analysis"))
    output = tables.table(
        "[output]", content.get("output", {}), ("results", "picture", "keep", "store")
    )
    axes = tables.table("[axes]", content.get("axes", {}))
    axes = {name: tables.values(f"axes.{name}", value) for name, value in axes.items()}
    keys = tables.table("[analysis]", content["analysis"])
    analysis = tables.build(
        "[analysis]",
        {name: read_start(v, path.parent) if name == "x0" else v for name, v in keys.items()},
        KINDS,
        any(np.size(values) > 1 for values in axes.values()),
    )
    results = output.get("results", [])
    store = output.get("store")
    keep = output.get("keep", analysis.keep)
    return Study(
        tables.text("title", content.get("title", "")),
        _model(content["model"], content.get("space"), path.parent),
        analysis,
        axes,
        None if keep is None else [*analysis.drawn, *([keep] if isinstance(keep, str) else keep)],
        [
            _target(path, "results", name, FORMATS)
            for name in (results if isinstance(results, list) else [results])
        ],
        _target(path, "picture", output.get("picture", path.stem + ".png"), PICTURES),
        store if store in (None, False) else path.parent / tables.text("output.store", store),
        text,
    )


def _target(study: Path, key: str, name: Any, endings: tuple[str, ...]) -> Path:
    path = study.parent / tables.text(f"output.{key}", name)
    if path.suffix.lower() not in endings or path.is_dir():
        raise ValueError(
            f"output.{key} is {name!r}; name a file that ends in {' or '.join(endings)}."
        )
    return path


def _model(given: Any, space: Any, folder: Path) -> Model:
    keys = tables.table(
        "[model]", given, ("catalogue", "python", "options", "params", "dtype", "epsilon")
    )
    if ("catalogue" in keys) == ("python" in keys):
        raise ValueError('[model] needs either catalogue = "name" or python = "file.py:name".')
    if "catalogue" in keys:
        builders = [
            name
            for name in jm.catalogue.__all__
            if "space" in inspect.signature(getattr(jm.catalogue, name)).parameters
        ]
        one_of("catalogue model", keys["catalogue"], builders)
        model = getattr(jm.catalogue, keys["catalogue"])
    else:
        model = _from_python(tables.text("model.python", keys["python"]), folder)
    if callable(model):
        model = model(**tables.table("[model.options]", keys.get("options", {})))
    if isinstance(model, Behaviour):
        model = model.full(keys["epsilon"]) if "epsilon" in keys else model.reduced()
    elif "epsilon" in keys:
        raise ValueError(
            "model.epsilon is for a model of fast behaviour; put a parameter in params."
        )
    if not isinstance(model, Model):
        raise ValueError(
            f"[model] must name a jm.Model or a function that returns one, got {model!r}."
        )
    if space is not None:
        model = model.with_space(_space(space, folder))
    params = tables.table("[model.params]", keys.get("params", {}))
    for name, value in params.items():
        if isinstance(value, dict):
            values = tables.table(f"params.{name}", value, ["per_patch"], ["per_patch"])[
                "per_patch"
            ]
            if isinstance(values, dict):
                column = tables.table(f"params.{name}", values, required=["column"])["column"]
                file = {k: v for k, v in values.items() if k != "column"} | {"values": [column]}
                values = read_file(f"params.{name}", file, folder, jm.read_patches)[
                    column
                ].to_numpy()
            params[name] = per_patch(values)
    return model.astype(keys.get("dtype", model.dtype)).with_params(**params)


def _space(given: Any, folder: Path) -> Any:
    keys = tables.table("[space]", given)
    if keys and "kind" not in keys and all(isinstance(value, dict) for value in keys.values()):
        return {name: read_space(f"[space.{name}]", value, folder) for name, value in keys.items()}
    return read_space("[space]", keys, folder)


def _from_python(address: str, folder: Path) -> Any:
    file, _, name = (address + ":model" if address.endswith(".py") else address).rpartition(":")
    path = folder / file
    if not path.is_file():
        raise ValueError(
            f'model.python is {address!r}, but there is no file {str(path)!r}; write "file.py:name".'
        )
    module = types.ModuleType(USER_MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent.resolve()))
    sys.modules[USER_MODULE] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    finally:
        # Left unregistered, its functions are pickled whole for other machines.
        del sys.modules[USER_MODULE]
    one_of(f"name in {file}", name, [n for n in vars(module) if not n.startswith("_")])
    return getattr(module, name)
