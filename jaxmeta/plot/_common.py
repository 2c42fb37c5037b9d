"""What the plots share: axes, colours, and reading results and datasets alike."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._results.messages import one_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#f0e442",
)  # fmt: skip


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """Text that matplotlib will show as written, not as mathematics."""
    return str(text).replace("$", r"\$")


def legend_below(ax: Axes, handles: Any = None) -> None:
    """A legend under the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    longest = max((len(handle.get_label()) for handle in handles), default=0)
    columns = int(np.clip(inches / (0.6 + 0.075 * longest), 1, 4))
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=3.6,
        ncols=columns,
        frameon=False,
    )


def read(result: Any, name: str, source: str) -> np.ndarray:
    """A field of one result, or of a dataset that has been narrowed to one member."""
    if isinstance(result, xr.Dataset):
        if result["status"].ndim:
            raise ValueError(
                f"this plot shows one member; choose it with .sel or .isel along "
                f"{', '.join(map(str, result['status'].dims))}."
            )
        value = result.get({"times": "time", "wavenumbers": "wavenumber"}.get(name, name))
    else:
        value = getattr(result, name, None)
    if value is None:
        raise ValueError(f"this plot needs {name!r}; pass the result of {source}.")
    return np.asarray(value)


def species_index(result: Any, species: str | None) -> tuple[int, str]:
    """The position and name of a species; the first by default."""
    names = [str(name) for name in np.asarray(result.species)]
    name = names[0] if species is None else species
    one_of("species", name, names)
    return names.index(name), name


def is_geometric(values: np.ndarray) -> bool:
    """Whether values are spaced for a log axis."""
    if len(values) < 3 or (values <= 0).any() or values.max() < 5 * values.min():
        return False
    steps = np.diff(np.log(np.sort(values)))
    return bool(steps.max() < 1.6 * steps.min())


def cell_edges(values: np.ndarray, log: bool = False) -> np.ndarray:
    """The edges of cells centred on sorted values."""
    v = np.log(values) if log else values.astype(float)
    if len(v) == 1:
        return v[0] + np.array([-0.5, 0.5])
    middles = (v[1:] + v[:-1]) / 2
    edges = np.concatenate([[2 * v[0] - middles[0]], middles, [2 * v[-1] - middles[-1]]])
    return np.exp(edges) if log else edges
