"""Groups of units, by class or by a coordinate, as named blocks of lines in a heatmap."""

from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator

from pm_mvhmm.panel.groups import unit_groups
from pm_mvhmm.plots.subplots import Layout
from pm_mvhmm.plots.text import LITERAL_TEXT, as_text, text_inches
from pm_mvhmm.plots.tick_labels import label_blocks
from pm_mvhmm.results.classes import class_groups
from pm_mvhmm.results.evaluation import Evaluation

_MOST_BOLD: Final = 12  # With more groups, bold lines between them would hide the small ones.


class Groups(NamedTuple):
    """The group of each unit. Without `names`, all are in one, and there is nothing to draw."""

    codes: np.ndarray  # (unit,) positions in `names`, each of which has a unit
    names: list[str]
    title: str = ""

    @classmethod
    def of(cls, model: Evaluation, by: Any) -> "Groups":
        """Read the argument `by`."""
        if by is None:
            return cls(np.zeros(len(model.y), int), [])
        if classes := class_groups(model, by):
            return cls(classes[0], [f"Class {each}" for each in classes[1]])
        codes, labels = unit_groups(model.y, by, "by")
        return cls(codes, as_text(labels), by)

    def inches(self, layout: Layout) -> float:
        """Return the width that the names and the title take."""
        return text_inches(self.names, layout.ticks) + 0.2 * bool(self.title)

    def draw(self, layout: Layout, ax: Axes) -> None:
        """Rule off the groups, whose units are in order down `ax`, and name them on its right."""
        edges = np.append(0, np.bincount(self.codes).cumsum()) - 0.5
        thickness = 0.9 if len(self.names) <= _MOST_BOLD else 0.4
        # Black alone is lost on the darkest state, and white alone passes for missing data.
        halo = withStroke(linewidth=2.6 * thickness, foreground="white")
        for edge in edges[1:-1]:
            ax.axhline(edge, color="black", lw=thickness, path_effects=[halo])
        side: Any = ax.secondary_yaxis("right")
        layout.set_fonts(side)
        label_blocks(side.yaxis, self.names, edges)
        side.yaxis.set_minor_locator(FixedLocator(edges.tolist()))
        side.tick_params(which="minor", length=3, width=thickness)
        side.tick_params(pad=4.5)
        side.set_ylabel(self.title, **LITERAL_TEXT)
