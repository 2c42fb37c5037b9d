"""The share of starts that reach each attractor."""

from collections.abc import Sequence

import xarray as xr

from .._results.messages import one_of


def attractor_shares(dataset: xr.Dataset, starts: str | Sequence[str]) -> xr.DataArray:
    """From a sweep of `attractor`, the share of each kind along the axis or axes `starts`.

    The result has the dimensions "kind" (such as "chaotic") and "pattern" ("flat" or "patterned"),
    over which the shares sum to 1.
    """
    if not isinstance(dataset, xr.Dataset) or not {"kind", "patterned"} <= set(dataset):
        raise ValueError(
            'dataset must be a sweep of jm.attractor that kept "kind" and "patterned".'
        )
    kind, starts = dataset["kind"], [starts] if isinstance(starts, str) else list(starts)
    for name in starts:
        one_of("axis", name, map(str, kind.dims))
    codes = xr.DataArray(list(kind.flag_values), {"kind": kind.flag_meanings.split()})
    patterns = xr.DataArray([False, True], {"pattern": ["flat", "patterned"]})
    reached = (kind.rename(None) == codes) & (dataset["patterned"] == patterns)
    return reached.mean(starts, keep_attrs=False).rename("share")
