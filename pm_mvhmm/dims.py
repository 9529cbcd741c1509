"""Names of the dimensions that panels, parameters and posteriors share."""

from typing import Final

UNIT: Final = "unit"
TIME: Final = "time"
ROW: Final = "row"
COL: Final = "col"
STATE: Final = "state"
NEXT_STATE: Final = "next_state"
ROW_AUX: Final = "row_aux"
COL_AUX: Final = "col_aux"

PANEL_DIMS: Final = (UNIT, TIME, ROW, COL)
DRAW_DIMS: Final = ("chain", "draw")

#: The second dim of each square parameter, and the dim whose labels it repeats.
TWIN_DIMS: Final = {NEXT_STATE: STATE, ROW_AUX: ROW, COL_AUX: COL}

#: The parameters of every model, with their dimensions.
PARAMETER_DIMS: Final[dict[str, tuple[str, ...]]] = {
    "initial": (STATE,),
    "transition": (STATE, NEXT_STATE),
    "mean": (STATE, ROW, COL),
    "row_cov": (STATE, ROW, ROW_AUX),
    "col_cov": (STATE, COL, COL_AUX),
}

#: The parameters that each emission family adds, all with the one dimension `STATE`.
TAIL_PARAMETERS: Final[dict[str, tuple[str, ...]]] = {
    "normal": (),
    "t": ("nu",),
    "contaminated": ("typical_prob", "inflation"),
}
EMISSIONS: Final = tuple(TAIL_PARAMETERS)
TAIL_NAMES: Final = tuple(name for names in TAIL_PARAMETERS.values() for name in names)
