"""JAX settings that jaxmeta makes on import. A setting that the user has made is left alone."""

import os
import sys

# Compiles each loop to one kernel. XLA reads it only from the environment, at its first use.
_LOOP_OPTION = "--xla_backend_extra_options"
_LOOP_SETTING = "xla_cpu_small_while_loop_byte_threshold=1000000000"


def configure() -> None:
    """Turn on float64, full precision in products, whole-loop compilation and the compilation cache."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _LOOP_OPTION not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_LOOP_OPTION}={_LOOP_SETTING}".strip()
    _default("jax_enable_x64", True, unset=False)
    # A GPU would otherwise round the factors of a float32 product to ten bits.
    _default("jax_default_matmul_precision", "highest", unset=None)
    folder = _cache_folder()
    if folder and _default("jax_compilation_cache_dir", folder, unset=None):
        # JAX's own threshold of a second would leave most of our programs out.
        _default("jax_persistent_cache_min_compile_time_secs", 0.1, unset=1.0)


def _cache_folder() -> str | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.join(os.path.expanduser("~"), ".cache")
    folder = os.environ.get("JAXMETA_CACHE", os.path.join(home, "jaxmeta"))
    existing = os.path.abspath(folder)
    while not os.path.exists(existing):
        existing = os.path.dirname(existing)
    return folder if folder and os.path.isdir(existing) and os.access(existing, os.W_OK) else None


def _default(name: str, value: object, *, unset: object) -> bool:
    """Set a JAX option without importing JAX; say whether it was ours to set."""
    if name.upper() in os.environ:
        return False
    if "jax" not in sys.modules:
        os.environ[name.upper()] = str(value)
        return True
    config = sys.modules["jax"].config
    if getattr(config, name) != unset:
        return False
    config.update(name, value)
    return True
