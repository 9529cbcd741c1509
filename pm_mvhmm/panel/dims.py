"""The dimensions that panels, parameters and posteriors share."""

from typing import Final, NamedTuple

import numpy as np
import pandas as pd

UNIT: Final = "unit"
TIME: Final = "time"
ROW: Final = "row"
COL: Final = "col"
STATE: Final = "state"
NEXT_STATE: Final = "next_state"
UNIT_CLASS: Final = "unit_class"
ROW_AUX: Final = "row_aux"
COL_AUX: Final = "col_aux"
STEP: Final = "step"  # of a forecast

PANEL_DIMS: Final = (UNIT, TIME, ROW, COL)
STATE_DIMS: Final = frozenset({STATE, NEXT_STATE})
DRAW_DIMS: Final = ("chain", "draw")

#: The second dim of each square parameter, and the dim whose labels it repeats.
TWIN_DIMS: Final = {NEXT_STATE: STATE, ROW_AUX: ROW, COL_AUX: COL}


class Axis(NamedTuple):
    """One dim of a panel: its labels, and the position among them of each record or variable."""

    labels: pd.Index
    positions: np.ndarray
