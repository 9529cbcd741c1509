"""Write a label, a time or a table's field as text, whichever type it came in."""

import datetime as dt
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = "\x00\ufeff\u200b"


def plain_text(value: Any) -> str:
    """Write a value as trimmed text, with 2003.0 as 2003. A missing value gives empty text."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip().strip(_INVISIBLE).strip())
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, dt.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return plain_text(value.decode())
    return str(value)
