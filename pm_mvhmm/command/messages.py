"""Errors and warnings for someone at a command line, who has flags and not Python's arguments."""

import ast
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_ARGUMENTS = (
    "unit|time|row|col|value|covariates|header|where|na_values|sep|decimal|thousands|dayfirst"
    "|encoding|sheet|lags"
)
_TEXT = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_LITERAL = rf"{_TEXT}|\[{_TEXT}(?:, {_TEXT})*\]|\d+|None|True|False"
# Labels in quotes, and calls to type into Python, are matched first so that they are kept.
# An argument that is given a dict has no flag.
_KEPT = rf"(?<!\w){_TEXT}|\w\([^()]*\)"
_ARGUMENT = re.compile(
    rf"{_KEPT}|\b(?P<name>{_ARGUMENTS})(?:\[\d\])?=(?!\{{)(?P<literal>{_LITERAL})?"
)
_PHRASES = {
    "y.drop_sel(row=...) or y.drop_sel(col=...)": "--exclude",
    "Pass None for one of them": "Pass --no-row or --no-col",
    "where= a list of those times or a function": "--where those times, or a pattern",
    "[year, period] or [year, month, day]": "YEAR PERIOD or YEAR MONTH DAY",
    "widen `n_states`": "widen --states",
    "`lags`": "--lags",
    "`random_seed`": "--seed",
    "sep must be": "--sep must be",
    "decimal must be": "--decimal must be",
    "`reason` in the table": "`reason` in ranking.csv",
    "`status` in the table": "`status` in ranking.csv",
    "`table` has": "ranking.csv has",
    "see check()": "see the checks",
}


class InputError(ValueError):
    """A fault in the options or the file, whose message already speaks of flags."""


def with_flags(message: str) -> str:
    """Reword a message of the library, so that ``header=['a', 'b']`` becomes ``--header a b``."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    if not match["name"]:
        return match[0]
    name = match["name"].replace("_", "-")
    value = ast.literal_eval(match["literal"] or "True")
    if value is None or value is False:
        return f"--no-{name}"
    words = [] if value is True else value if isinstance(value, list) else [str(value)]
    return shlex.join([f"--{name}", *words])


def explain(error: Exception) -> str:
    """Word an error, with any notes that were added to it."""
    if isinstance(error, InputError):
        message = str(error)
    elif isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    elif isinstance(error, MemoryError):
        message = with_flags(str(error)) or "There is not enough memory for this panel."
    else:
        message = with_flags(str(error))
    return "\n".join([message, *getattr(error, "__notes__", [])])


def tell(message: str, kind: str = "note") -> None:
    """Write one line to standard error, where it stays out of a report that is saved."""
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, without the line of source that raised it."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            tell(with_flags(text), "warning")

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield
