"""How each state or class looks, in every plot: its colour, marker and entry in a legend."""

from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Patch

# Viridis is lighter still beyond this point, where a line has too little contrast with white.
_LIGHTEST: Final = 0.76
# From amber to dark red: no state has these hues, and they too darken in even steps.
_WARM: Final = LinearSegmentedColormap.from_list("classes", ["#f5a833", "#d93f48", "#5c1408"])
_MARKERS: Final = "os^Dv*<P>X"
# Some shapes cover less of their box than a circle does, and some more.
_MARKER_SIZES: Final = {"o": 1.0, "s": 0.9, "D": 0.85, "*": 1.5}
_OTHER_SIZE: Final = 1.15

NO_DATA: Final = "white"
NEUTRAL: Final = "#c4c4c4"  # for what belongs to no state, and lighter than any of them

#: Areas in more colours than this also carry their states' numbers.
MOST_BY_COLOUR_ALONE: Final = 4


def state_colours(n_states: int) -> np.ndarray:
    """Return RGBA colours, (state, 4), in even steps from light to dark."""
    return colormaps["viridis"](np.linspace(0, _LIGHTEST, n_states)[::-1])


class Palette(NamedTuple):
    """The look of a set of series, such as the states, as lines or points."""

    name: str  # what a legend calls each, before its number
    colours: np.ndarray  # (series, 4)

    @classmethod
    def of_states(cls, n_states: int) -> "Palette":
        """Return that of so many states."""
        return cls("State", state_colours(n_states))

    @classmethod
    def of_classes(cls, n_classes: int) -> "Palette":
        """Return that of so many classes of units."""
        return cls("Class", _WARM(np.linspace(0, 1, n_classes)))

    def style(self, series: int, size: float) -> dict[str, Any]:
        """Return the properties of one line, with markers of about `size` points."""
        marker, factor = _marker(series)
        return {"color": self.colours[series], "marker": marker, "ms": factor * size, "mew": 0}

    def legend_keys(self) -> list[Line2D]:
        """Return an entry for each series."""
        return [
            Line2D([], [], ls="none", label=f"{self.name} {k}", **self.style(k, 5.5))
            for k in range(len(self.colours))
        ]


def colours_of(states: np.ndarray, n_states: int, no_state: str) -> np.ndarray:
    """Return the RGBA colour of each of `states`, with the colour `no_state` for −1."""
    return np.vstack([state_colours(n_states), to_rgba(no_state)])[states]


def state_style(state: int, n_states: int, size: float = 4) -> dict[str, Any]:
    """Return the properties of a state's line, with markers of about `size` points."""
    return Palette.of_states(n_states).style(state, size)


def scatter_states(
    ax: Axes, x: np.ndarray, y: np.ndarray, states: np.ndarray, n_states: int, size: float
) -> Any:
    """Draw points with the colours and markers of their `states`. For −1, a small grey dot."""
    markers, factors = zip(*map(_marker, range(n_states)), ("o", 0.6), strict=True)
    paths = [
        each.get_path().transformed(each.get_transform()) for each in map(MarkerStyle, markers)
    ]
    areas = (size * np.take(factors, states)) ** 2
    points = ax.scatter(x, y, areas, colours_of(states, n_states, NEUTRAL), lw=0, zorder=3)
    points.set_paths([paths[k] for k in states])
    return points


def _marker(state: int) -> tuple[str, float]:
    marker = _MARKERS[state % len(_MARKERS)]
    return marker, _MARKER_SIZES.get(marker, _OTHER_SIZE)


def text_colour() -> str:
    """Return the colour of text in the style in use."""
    return rcParams["text.color"]


def ink_on(colour: Any) -> str:
    """Return black or white, whichever is easier to read on `colour`."""
    return "white" if np.dot(to_rgba(colour)[:3], [0.299, 0.587, 0.114]) < 0.5 else "black"


def marker_keys(n_states: int, name: str = "State") -> list[Line2D]:
    """Return the legend's entries for states that are drawn as points or lines."""
    return Palette(name, state_colours(n_states)).legend_keys()


def area_keys(n_states: int, has_gaps: bool, has_unscored: bool) -> list[Patch]:
    """Return the legend's entries for states that are drawn as areas, and for any gaps."""
    keys = [Patch(facecolor=c, label=f"State {k}") for k, c in enumerate(state_colours(n_states))]
    if has_unscored:
        keys.append(Patch(facecolor=NEUTRAL, label="Not scored"))
    if has_gaps:
        keys.append(Patch(facecolor=NO_DATA, edgecolor="grey", lw=0.5, label="No data"))
    return keys
