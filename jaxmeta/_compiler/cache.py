"""Keep compiled code on disk, in a folder of JAX's own cache."""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import llvmlite

from .generate import Code, Plan, Record
from .graph import NotCoveredError
from .llvm.processor import Processor

_SETTINGS = ("jax_compilation_cache_dir", "jax_enable_compilation_cache")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _compiler_digest() -> str:
    """A hash of all that turns a program into code."""
    state = hashlib.sha256(f"{llvmlite.__version__} {jax.__version__}".encode())
    # Compound operations are spelt out by these libraries, and by other parts of the package.
    state.update(
        repr([importlib.metadata.version(name) for name in ("equinox", "lineax")]).encode()
    )
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        state.update(path.read_bytes())
    return state.hexdigest()


def cached(program: str, processor: Processor, generate: Callable[[], Code]) -> Code:
    """The code for a program, given as a hash. A file that is missing or damaged is made anew."""
    folder, enabled = (getattr(jax.config, name) for name in _SETTINGS)
    if not folder or "://" in str(folder) or not enabled:
        return generate()
    key = hashlib.sha256(repr((program, processor, _compiler_digest())).encode()).hexdigest()
    path = Path(folder, "jaxmeta-native", key)
    found: Code | str | None = None
    with contextlib.suppress(OSError):
        found = _decoded(key, path.read_bytes())
    if found is None:
        try:
            found = generate()
        except NotCoveredError as error:
            found = str(error)
        with contextlib.suppress(OSError):
            _write(path, _encoded(key, found))
    if isinstance(found, str):
        raise NotCoveredError(found)
    return found


def _checksum(key: str, contents: bytes) -> bytes:
    """It covers the key too, so that a file under another's name is not trusted."""
    return hashlib.sha256(key.encode() + contents).digest()


def _encoded(key: str, code: Code | str) -> bytes:
    """A line of JSON, and then any code. Text is the reason why there is none."""
    if isinstance(code, str):
        contents = json.dumps(code).encode()
    else:
        header = json.dumps([code.plan, len(code.machine_code)]).encode()
        contents = header + b"\n" + code.machine_code + code.tables
    return _checksum(key, contents) + contents


def _decoded(key: str, data: bytes) -> Code | str | None:
    contents = data[_CHECKSUM_BYTES:]
    if data[:_CHECKSUM_BYTES] != _checksum(key, contents):
        return None
    header, _, rest = contents.partition(b"\n")
    described = json.loads(header)
    if isinstance(described, str):
        return described
    (members, shared, inputs, outputs, workspace), length = described
    plan = Plan(members, Record(*shared), Record(*inputs), Record(*outputs), workspace)
    return Code(plan, rest[:length], rest[length:])


def _write(path: Path, data: bytes) -> None:
    """Other processes see the whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(dir=path.parent, suffix=".partial")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
