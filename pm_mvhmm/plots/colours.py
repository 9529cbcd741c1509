"""The states' colours, and the legend that names them."""

import math
from collections.abc import Sequence
from typing import Final

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

# Petroff's ten colours, which stay apart under colour blindness. Matplotlib has them from 3.10.
_PETROFF: Final = to_rgba_array(
    [
        *("#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6"),
        *("#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd"),
    ]
)
_LEGEND_ROWS: Final = 13

NO_DATA: Final = "white"
NEUTRAL: Final = "#b4bcc6"  # for what belongs to no state


def state_colours(n_states: int) -> np.ndarray:
    """Return RGBA colours, (state, 4). Beyond ten states, they run from dark to light."""
    if n_states <= len(_PETROFF):
        return _PETROFF[:n_states]
    return colormaps["viridis"](np.linspace(0, 1, n_states))


def text_colour() -> str:
    """Return the colour of text in the style in use."""
    return rcParams["text.color"]


def no_data_key() -> Patch:
    """Return the legend's entry for what was not observed."""
    return Patch(facecolor=NO_DATA, edgecolor="grey", linewidth=0.5, label="No data")


def legend_inches(n_states: int) -> float:
    """Return the width that `state_legend` takes."""
    return 1.2 * math.ceil((n_states + 3) / _LEGEND_ROWS)


def state_legend(axes: Axes | np.ndarray, n_states: int, others: Sequence[Artist]) -> None:
    """Name the states' colours, and any `others`, beside `axes`."""
    colours = state_colours(n_states)
    keys = [Patch(facecolor=colour, label=f"State {k}") for k, colour in enumerate(colours)]
    side_legend(axes, [*keys, *others])


def side_legend(axes: Axes | np.ndarray, keys: Sequence[Artist]) -> None:
    """Put a legend to the right of the top right one of `axes`, where it hides nothing."""
    subplots = np.asarray(axes).flat
    ax = max(subplots, key=lambda ax: tuple(ax.get_position(original=True).max.round(3)))
    ax.legend(
        handles=keys,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(keys) / _LEGEND_ROWS),
        frameon=False,
        fontsize="small",
        handlelength=1.2,
        labelspacing=0.25,
        borderpad=0,
    )
