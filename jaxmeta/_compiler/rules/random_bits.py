"""JAX's default random generator. A key is held as its two words."""

import math

import numpy as np

from ..tensor import Tensor, constant
from .site import Parts, Rule, RuleOnParts, Site

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _threefry(site: Site, key0: Tensor, key1: Tensor, x: Tensor, y: Tensor) -> list[Tensor]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    keys = key0, key1, key0 ^ key1 ^ 0x1BD11BDA
    x, y = x + key0, y + key1
    for block in range(1, 6):
        for bits in _ROTATIONS[1 - block % 2]:
            x += y
            y = y.apply("rotate_left", bits) ^ x
        x, y = x + keys[block % 3], y + (keys[(block + 1) % 3] + block)
    return [x, y]


def _counters(site: Site) -> list[Tensor]:
    """The high and the low word of each element's flat position."""
    low = np.arange(math.prod(site.shape)).reshape(site.shape)
    return [constant(site.builder, word, site.dtype) for word in (0, low)]


def _wrap(site: Site, words: Parts) -> Parts:
    return tuple(words[0].arranged(words[0].references[..., word]) for word in (0, 1))


def _unwrap(site: Site, key: Parts) -> Parts:
    return (key[0].arranged(np.stack([word.references for word in key], -1)),)


RULES: dict[str, Rule] = {"threefry2x32": _threefry, "iota_2x32_shape": _counters}
RULES_ON_KEYS: dict[str, RuleOnParts] = {"random_wrap": _wrap, "random_unwrap": _unwrap}
