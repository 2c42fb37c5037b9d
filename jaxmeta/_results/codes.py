"""Codes such as statuses and verdicts: choosing one in a traced program, and naming it."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Code, Flag
from .checks import traced

# Whether something happened, and the code that stands for it.
Cause = tuple[Flag | bool | np.bool_, Code | int]


def first_failure(*causes: Cause) -> Code:
    """The code of the first cause that happened; otherwise 0, which is success."""
    code = jnp.zeros((), jnp.int32)
    for happened, own in reversed(causes):
        code = jnp.where(happened, jnp.asarray(own, jnp.int32), code)
    return code


def passed_on(status: Code | int) -> Cause:
    """An earlier step's status, as a cause for `first_failure`."""
    return status != 0, status


def in_words(values: Array | np.ndarray | int, codes: type[enum.IntEnum]) -> str | np.ndarray:
    """A code's name in lower case; for an array of codes, an array of names."""
    if traced(values):
        raise TypeError(
            f"a {codes.__name__.lower()} has no name under jit, vmap or sweep, where it is not yet "
            f"known; return the code, or compare it with a member of jm.{codes.__name__}."
        )
    names = [codes(code).name.lower() for code in np.ravel(values).tolist()]
    return np.array(names, str).reshape(np.shape(values)) if np.ndim(values) else names[0]


def flag_attributes(codes: type[enum.IntEnum] | None) -> dict[str, list[int] | str]:
    """The attributes by which the CF conventions name a variable's codes."""
    if codes is None:
        return {}
    return {
        "flag_values": [code.value for code in codes],
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }
