"""What a study runs on each member, and how it reports the outcome."""

import dataclasses
from collections.abc import Callable, Iterator

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._sweep.program import Analysis as MemberFunction
from ..plot._common import plain


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What to run on each member, what to keep by default, and how to show it."""

    function: MemberFunction
    picture: Callable[[xr.Dataset, Figure], Axes | None]
    # The variables that the picture and the findings need; the first is the headline.
    drawn: tuple[str, ...]
    keep: tuple[str, ...] | None = None
    # How many swept axes the picture can show.
    drawn_axes: int = 2

    def findings(self, dataset: xr.Dataset) -> Iterator[str]:
        """A few lines on what was found."""
        values, good = dataset[self.drawn[0]].compute(), dataset["status"] == 0
        if "flag_values" in values.attrs:
            for code, name in zip(values.flag_values, values.flag_meanings.split(), strict=True):
                if count := int((values == code).sum()):
                    driven = "dispersal-driven, " * (name in ("stationary", "oscillatory", "flip"))
                    yield f"{count:>8}  {driven}{name.replace('_', ' ')}{_ranges(values == code)}"
        elif good.any():
            low, high = float(values.where(good).min()), float(values.where(good).max())
            yield f"{self.drawn[0].replace('_', ' ')} from {low:.6g} to {high:.6g}"

    def draw(self, dataset: xr.Dataset, figure: Figure, title: str) -> None:
        """Draw over the first axes, at the last value of any others."""
        dataset = dataset.squeeze([dim for dim, n in dataset["status"].sizes.items() if n == 1])
        others = dataset["status"].dims[self.drawn_axes :]
        # No picture shows more cells than this along an axis.
        thinned = {
            dim: slice(None, None, -(-n // 2000)) for dim, n in dataset["status"].sizes.items()
        }
        shown = dataset.isel(thinned | dict.fromkeys(others, -1)).load()
        self.picture(shown, figure)
        fixed = ", ".join(f"{dim} = {shown[dim].item():g}" for dim in others if dim in shown.coords)
        figure.suptitle(plain("\n".join(filter(None, (title, fixed)))))


def _ranges(chosen: xr.DataArray) -> str:
    """The span of the chosen members along each axis that they do not fill."""
    spans = []
    for dim in chosen.dims:
        values = chosen[dim][chosen.any([d for d in chosen.dims if d != dim])].values
        if len(values) < chosen.sizes[dim]:
            spans.append(f"{dim} {values.min():.5g} to {values.max():.5g}")
    return f" ({', '.join(spans)})" if spans else ""
