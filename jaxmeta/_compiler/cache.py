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
from .llvm.processor import Processor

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
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not settings["jax_enable_compilation_cache"]:
        return generate()
    key = hashlib.sha256(repr((program, processor, _compiler_digest())).encode()).hexdigest()
    path = Path(folder, "jaxmeta-native", key)
    with contextlib.suppress(OSError):
        if (code := _decoded(key, path.read_bytes())) is not None:
            return code
    code = generate()
    with contextlib.suppress(OSError):
        _write(path, _encoded(key, code))
    return code


def _checksum(key: str, contents: bytes) -> bytes:
    """It covers the key too, so that a file under another's name is not trusted."""
    return hashlib.sha256(key.encode() + contents).digest()


def _encoded(key: str, code: Code) -> bytes:
    header = json.dumps([code.plan, len(code.machine_code)]).encode()
    contents = header + b"\n" + code.machine_code + code.tables
    return _checksum(key, contents) + contents


def _decoded(key: str, data: bytes) -> Code | None:
    contents = data[_CHECKSUM_BYTES:]
    if data[:_CHECKSUM_BYTES] != _checksum(key, contents):
        return None
    header, _, rest = contents.partition(b"\n")
    (members, shared, inputs, outputs, *others), length = json.loads(header)
    plan = Plan(members, Record(*shared), Record(*inputs), Record(*outputs), *others)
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
