"""A sweep on disk, as Zarr 3. `docs/large-sweeps.md` gives the format.

Each file appears whole or not at all, and a chunk's status is written last. Zarr reads a store,
but its own writing costs more than a small sweep does (`benchmarks/scale.py`).
"""

import collections
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._results.messages import warn
from . import identity
from .blocks import Held
from .chunks import Chunks, chunk_shape
from .dataset import count_statuses, labelled
from .frame import write_frame
from .program import Program

FORMAT = 1


class OtherSweep(ValueError):
    """A store holds a different sweep."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause + remedy)
        self.cause = cause


class Store:
    """Opens the store of this very sweep, or makes it."""

    def __init__(self, path: str | os.PathLike[str], program: Program, study: str = "") -> None:
        if "://" in str(path):
            raise ValueError(f"store is {str(path)!r}; give a folder on a local or shared disk.")
        self.path, self.program = Path(path), program
        self.about: dict[str, Any] = {
            "sweep": identity.description(program),
            "code": identity.code(program),
            "versions": identity.versions(),
        }
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            self._create(study)
        attributes = self._attributes()
        stored = {name: json.loads(attributes[name]) for name in self.about}
        self._refuse(list(identity.differences(stored["sweep"], self.about["sweep"])))
        self.chunks = Chunks(list(program.members.sizes.values()), json.loads(attributes["chunk"]))
        self._filling: dict[int, Held] = {}
        self._compare_code(stored)

    def _attributes(self) -> dict[str, Any]:
        try:
            attributes = json.loads((self.path / "zarr.json").read_bytes())["attributes"]
            version = int(attributes["jaxmeta_format"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            raise OtherSweep(
                f"{self.path} exists, and is not a jaxmeta store", "; choose another name."
            ) from None
        if version > FORMAT:
            raise OtherSweep(
                f"{self.path} has format {version}, but this jaxmeta writes {FORMAT}; upgrade it."
            )
        return attributes

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise OtherSweep(
                f"{self.path} holds a different sweep: {'; '.join(differences[:4])}",
                ". It is left as it is; choose another store, or delete it.",
            )

    def _compare_code(self, stored: dict[str, Any]) -> None:
        changed = [
            name for name, value in stored["code"].items() if self.about["code"].get(name) != value
        ]
        if not changed:
            return
        now = self.about["versions"]
        other = ", ".join(
            f"{k} {v}" for k, v in stored["versions"].items() if now.get(k) != v and k != "python"
        )
        if not other:
            self._refuse([f"there is a change in {changed[0]}"])
        if self.missing():
            self._refuse(
                [f"it was begun with {other}, which compute differently or had other functions"]
            )
        warn(
            f"{self.path} was made with {other}, so its functions cannot be compared with "
            "these; its parameters and grid agree."
        )

    def _create(self, study: str) -> None:
        """Built aside and then renamed, so that of several jobs that start at once, one wins."""
        program = self.program
        shape = chunk_shape(list(program.members.sizes.values()), program.member_bytes)
        blanks = [
            np.broadcast_to(np.zeros((), v.dtype), (program.members.count, *v.shape))
            for v in program.outputs.variables
        ]
        dataset = labelled(program, blanks)
        dataset.attrs |= {
            name: json.dumps(value) for name, value in (self.about | {"chunk": shape}).items()
        }
        dataset.attrs |= {
            "jaxmeta_format": FORMAT,
            "seeds": ", ".join(program.seeds) or "none",
            "study": study or program.source,
        }
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f".{uuid.uuid4().hex}.zarr")
        try:
            write_frame(draft, dataset, shape)
            try:
                draft.rename(self.path)
            except OSError:
                if not (self.path / "zarr.json").exists():
                    raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def missing(self) -> list[int]:
        """The chunks that any variable lacks, or has only in part."""
        lacking, names = set(), [self.chunks.key(c, 0) for c in range(self.chunks.count)]
        for v in self.program.outputs.variables:
            size = self.chunks.members * int(np.prod(v.shape)) * v.dtype.itemsize
            with os.scandir(self.path / v.name) as files:
                whole = {
                    f.name for f in files if f.name.startswith("c") and f.stat().st_size == size
                }
            lacking |= {
                c for c, name in enumerate(names) if name + ".0" * len(v.shape) not in whole
            }
        return sorted(lacking)

    def add(self, numbers: range, values: list[np.ndarray]) -> None:
        """Take a block, and write each chunk that it completes."""
        for chunk in range(self.chunks.holding(numbers[0]), self.chunks.holding(numbers[-1]) + 1):
            if chunk not in self._filling:
                self._filling[chunk] = Held(self.program, self.chunks.span(chunk))
            self._filling[chunk].add(numbers, values)
            if not self._filling[chunk].lacking:
                self._write(chunk, self._filling.pop(chunk).arrays)

    def _write(self, chunk: int, arrays: list[np.ndarray]) -> None:
        pairs = zip(self.program.outputs.variables, arrays, strict=True)
        for variable, array in sorted(pairs, key=lambda pair: pair[0].name == "status"):
            folder = f"{self.path}/{variable.name}"
            draft = f"{folder}/.{uuid.uuid4().hex}"
            try:
                with open(draft, "wb") as file:
                    file.write(array.tobytes().ljust(array[0].nbytes * self.chunks.members, b"\0"))
                os.replace(draft, f"{folder}/{self.chunks.key(chunk, len(variable.shape))}")
            except OSError as error:
                Path(draft).unlink(missing_ok=True)
                raise OSError(
                    error.errno,
                    f"{self.path} could not be written: {error.strerror}. What is finished is kept; make "
                    "room and repeat the call",
                ) from None

    def failures(self) -> dict[int, int]:
        """The failed members of the finished chunks, by status."""
        found = collections.Counter[int]()
        for chunk in set(range(self.chunks.count)) - set(self.missing()):
            status = np.fromfile(self.path / "status" / self.chunks.key(chunk, 0), "<i4")
            found.update(count_statuses(status) if status.any() else {})
        return found

    def opened(self) -> xr.Dataset:
        """The dataset, read as it is used."""
        return open_store(self.path)


def open_store(path: Path) -> xr.Dataset:
    """Any store, without the need for Dask."""
    return xr.open_dataset(
        path, engine="zarr", chunks=None, cache=False, zarr_format=3, consolidated=True
    )
