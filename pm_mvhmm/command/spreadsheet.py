"""CSV files that are safe to open in a spreadsheet, whatever the labels are."""

import csv
import re
from pathlib import Path

import pandas as pd

# A spreadsheet runs text that starts like this, unless it is just a negative number. Apostrophes
# may come first, so that a label that we mark with one cannot become the same as another label.
FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
NEGATIVE_NUMBER = re.compile(r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def write_for_spreadsheet(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which a spreadsheet takes no label or header for a formula."""
    inert = table.map(as_inert).rename(columns=as_inert)
    # Quotes keep a label in one cell, even if it has a carriage return or a semicolon.
    inert.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)


def as_inert(cell: object) -> object:
    """Put an apostrophe, which marks text, before anything that looks like a formula."""
    text = str(cell)
    return f"'{text}" if FORMULA.match(text) and not NEGATIVE_NUMBER.fullmatch(text) else cell
