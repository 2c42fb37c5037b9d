"""Primitives on complex numbers, in terms of their real and imaginary parts."""

import math
from collections.abc import Sequence

import numpy as np
from jax.lax import FftType

from ..graph import NotCoveredError
from ..tensor import Tensor, where
from . import indexing, reductions
from .arithmetic import power_by_squaring
from .site import Parts, Rule, RuleOnParts, Site

# Up to this length, a Fourier transform is done as a product with its matrix.
_LONGEST_TRANSFORM = 64


def _both(z: Parts) -> Parts:
    return z if len(z) == 2 else (z[0], z[0].like(0).broadcast(z[0].shape))


def _times(z: Sequence[Tensor], w: Sequence[Tensor]) -> list[Tensor]:
    return [z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]]


def _over(z: Parts, w: Parts) -> Parts:
    """Smith's method, which does not overflow in the divisor's squared modulus."""
    (a, b), (c, d) = z, w
    tall = abs(c) < abs(d)
    large, small = where(tall, d, c), where(tall, c, d)
    ratio = small / large
    scale = large + small * ratio
    real = where(tall, a * ratio + b, a + b * ratio) / scale
    imaginary = where(tall, b * ratio - a, b - a * ratio) / scale
    # Division by zero, of an infinity, and by an infinity, as in annex G of the C standard.
    infinity, failed = a.like(np.inf), real.differs(real) & imaginary.differs(imaginary)
    by_zero = failed & large.equals(0) & small.equals(0)
    of_infinite = failed & _is_infinite(z) & _is_finite(w)
    by_infinite = failed & _is_finite(z) & _is_infinite(w)
    far = _times(_direction(z), (c, -d))
    near = _times(z, _direction((c, -d)))
    return tuple(
        where(
            by_zero,
            infinity.apply("copysign", c) * z[part],
            where(of_infinite, infinity * far[part], where(by_infinite, near[part] * 0, usual)),
        )
        for part, usual in enumerate((real, imaginary))
    )


def _is_infinite(z: Parts) -> Tensor:
    return abs(z[0]).equals(np.inf) | abs(z[1]).equals(np.inf)


def _is_finite(z: Parts) -> Tensor:
    return (abs(z[0]) < np.inf) & (abs(z[1]) < np.inf)


def _direction(z: Parts) -> list[Tensor]:
    return [abs(part).equals(np.inf).astype(part.dtype).apply("copysign", part) for part in z]


def _modulus(z: Parts) -> Tensor:
    large, small = abs(z[0]).apply("max", abs(z[1])), abs(z[0]).apply("min", abs(z[1]))
    ratio = small / large
    return where(ratio.differs(ratio), small, large * (ratio * ratio + 1).apply("sqrt"))


def _exp(z: Sequence[Tensor]) -> Parts:
    size = z[0].apply("exp")
    return size * z[1].apply("cos"), where(z[1].equals(0), z[1], size * z[1].apply("sin"))


def _log(z: Parts) -> Parts:
    large, small = abs(z[0]).apply("max", abs(z[1])), abs(z[0]).apply("min", abs(z[1]))
    ratio = where(large.equals(small), large.like(1), small / large)
    real = large.apply("log") + (ratio * ratio).apply("log1p") * 0.5
    return real, z[1].apply("atan2", z[0])


def _sqrt(site: Site, z: Parts) -> Parts:
    x, y = z
    larger = (abs(x) * 0.5 + _modulus(z) * 0.5).apply("sqrt")
    larger = where(abs(y).equals(np.inf), abs(y), larger)
    smaller = where(larger.equals(0) | abs(y).equals(np.inf), larger, abs(y) / (larger * 2))
    imaginary = where(x < 0, larger, smaller)
    return where(x < 0, smaller, larger), where(y < 0, -imaginary, imaginary)


def _integer_pow(site: Site, z: Parts) -> Parts:
    exponent, one = site.params["y"], _both((z[0].like(1),))
    power = tuple(power_by_squaring(abs(exponent), list(z), _times)) if exponent else one
    return power if exponent >= 0 else _over(one, power)


def _pow(site: Site, z: Parts, w: Parts) -> Parts:
    w = _both(tuple(part.astype(site.dtype) for part in w))
    real, imaginary = _exp(_times(w, _log(z)))
    of_zero = z[0].equals(0) & z[1].equals(0) & (w[0] > 0) & w[1].equals(0)
    to_zero = w[0].equals(0) & w[1].equals(0)
    plain = of_zero | to_zero
    return where(plain, to_zero.astype(site.dtype), real), where(~plain, imaginary, 0)


def _product(site: Site, z: Parts) -> Parts:
    """Along some axes, by multiplying one half with the other until one number is left."""
    axes = site.params["axes"]
    terms = math.prod(z[0].shape[axis] for axis in axes)
    rows = [
        np.moveaxis(p.references, axes, range(len(axes))).reshape(terms, *site.shape) for p in z
    ]
    while len(rows[0]) > 1:
        half = len(rows[0]) // 2
        first, second = ([z[0].arranged(r[at : at + half]) for r in rows] for at in (0, half))
        pairs = zip(_times(first, second), rows, strict=True)
        rows = [np.concatenate([product.references, r[2 * half :]]) for product, r in pairs]
    return tuple(z[0].arranged(r[0]) for r in rows) if terms else _both((z[0].like(1),))


def _sign(site: Site, z: Parts) -> Parts:
    size = _modulus(z)
    return tuple(where(size.differs(0), part / size, 0) for part in z)


def _convert(site: Site, z: Parts) -> Parts:
    if site.dtype.kind == "b":
        return (z[0].differs(0) | z[1].differs(0),)
    parts = tuple(part.astype(site.dtype) for part in z)
    return _both(parts) if np.dtype(site.params["new_dtype"]).kind == "c" else parts[:1]


def _bilinear(rule: Rule) -> RuleOnParts:
    def on_parts(site: Site, z: Parts, w: Parts) -> Parts:
        (ac, ad), (bc, bd) = ([_one(rule(site, x, y)) for y in _both(w)] for x in _both(z))
        return ac - bd, ad + bc

    return on_parts


def _one(result: Tensor | Sequence[Tensor]) -> Tensor:
    assert isinstance(result, Tensor)
    return result


def _gather(site: Site, z: Parts, indices: Parts) -> Parts:
    filling = site.params["fill_value"]
    fillings = (0, 0) if filling is None else (np.real(filling), np.imag(filling))
    if site.dtype.kind == "u" and filling is not None:
        raise NotCoveredError("it fills in missing random keys")
    sites = [site._replace(params={**site.params, "fill_value": part}) for part in fillings]
    return tuple(
        _one(indexing.RULES["gather"](own, part, *indices))
        for own, part in zip(sites, z, strict=True)
    )


def _fft(site: Site, z: Parts) -> Parts:
    kind, lengths = site.params["fft_type"], site.params["fft_lengths"]
    if max(lengths) > _LONGEST_TRANSFORM:
        raise NotCoveredError("XLA is faster at its Fourier transforms")
    axes = list(range(-len(lengths), 0))
    # The real axis, which is the last, comes first on the way there and last on the way back.
    for axis in axes if kind == FftType.IRFFT else axes[::-1]:
        unit = np.eye(z[0].shape[axis])
        if kind == FftType.IRFFT and axis == -1:
            matrix = np.fft.irfft(unit, lengths[-1]) - 1j * np.fft.irfft(1j * unit, lengths[-1])
        elif kind == FftType.RFFT and axis == -1:
            matrix = np.fft.rfft(unit)
        else:
            matrix = np.fft.fft(unit) if kind in (FftType.FFT, FftType.RFFT) else np.fft.ifft(unit)
        z = _transformed(z, matrix, axis)
    return z[:1] if kind == FftType.IRFFT else z


def _transformed(z: Parts, matrix: np.ndarray, axis: int) -> Parts:
    def product(x: Tensor, weights: np.ndarray) -> Tensor:
        rows = np.moveaxis(x.references, axis, 0)
        flat = x.arranged(rows.reshape(1, len(rows), math.prod(rows.shape[1:])))
        result = reductions.matrix_product(x.like(weights[None]), flat).references
        return x.arranged(np.moveaxis(result.reshape(weights.shape[1], *rows.shape[1:]), 0, axis))

    real, imaginary = product(z[0], matrix.real), product(z[0], matrix.imag)
    if len(z) == 1:
        return real, imaginary
    return real - product(z[1], matrix.imag), imaginary + product(z[1], matrix.real)


RULES: dict[str, RuleOnParts] = {
    "complex": lambda site, x, y: (*x, *y),
    "real": lambda site, z: z[:1],
    "imag": lambda site, z: z[1:],
    "conj": lambda site, z: (z[0], -z[1]) if len(z) == 2 else _both(z),
    "convert_element_type": _convert,
    "eq": lambda site, z, w: (z[0].equals(w[0]) & z[1].equals(w[1]),),
    "ne": lambda site, z, w: (z[0].differs(w[0]) | z[1].differs(w[1]),),
    "mul": lambda site, z, w: tuple(_times(z, w)),
    "square": lambda site, z: ((z[0] - z[1]) * (z[0] + z[1]), z[0] * z[1] * 2),
    "div": lambda site, z, w: _over(z, w),
    "abs": lambda site, z: (_modulus(z),),
    "sign": _sign,
    "exp": lambda site, z: _exp(z),
    "log": lambda site, z: _log(z),
    "sqrt": _sqrt,
    "pow": _pow,
    "integer_pow": _integer_pow,
    "dot_general": _bilinear(reductions.dot_general),
    "conv_general_dilated": _bilinear(reductions.convolve),
    "reduce_prod": _product,
    "gather": _gather,
    "fft": _fft,
}
