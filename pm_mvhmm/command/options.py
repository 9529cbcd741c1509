"""The command's flags. Those that describe a file have the names of `read_panel`'s arguments."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pm_mvhmm.command.messages import tell
from pm_mvhmm.command.transforms import TRANSFORMS

PAPER_COLUMNS = {"unit": "province", "time": "year", "row": "sex", "col": "age", "value": "rate"}
OPTIONAL_DIMS = ("unit", "row", "col")
FILE_FORMAT = ("sheet", "sep", "decimal", "thousands", "encoding", "dayfirst", "na_values")
_LISTS = ("time", "value", "header", "covariates", "na_values", "lags", "structures")
_DESCRIPTION = """Rank hidden Markov models of a panel by BIC, describe and check the best, and
write the models, the decoded states and figures to a folder. Without a file, this is the paper's
analysis of unemployment, on a simulated panel. The manual has examples, in docs/application.md."""


def parse_options(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    """Read the command line. A column that it does not name is None, and ``--no-row`` is False."""
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.file is None:
        _find_file(parser, options)
    _join_repeats(options)
    if options.file is None:
        _reject_file_flags(parser, options)
    for name in ("value", "header", "covariates"):
        if not all(word.strip() for word in getattr(options, name) or []):
            parser.error(f"--{name} has an empty name")
    if options.states:
        fewest, most = options.states
        if not 1 <= fewest <= most:
            parser.error(f"--states needs 1 <= FEWEST <= MOST, not {fewest} and {most}")
    if options.lags is not None:
        if not all(word.isdecimal() for word in options.lags):
            parser.error(f"--lags takes whole numbers, such as 0 1, not {' '.join(options.lags)}")
        options.lags = sorted(set(map(int, options.lags)))
    return options


def _find_file(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    """Take back the file's name from a flag of several words, as in ``--value rate rates.csv``."""
    lists = [words for name in _LISTS for words in getattr(options, name) or [] if len(words) > 1]
    found = [words for words in lists if _is_file(words[-1])]
    if len(found) > 1:
        names = " and ".join(words[-1] for words in found)
        parser.error(f"{names} are each a file. Put the one to read before the flags")
    if found:
        options.file = Path(found[0].pop())


def _is_file(word: str) -> bool:
    try:
        return Path(word).exists() and not Path(word).is_dir()  # A pipe counts.
    except OSError:  # A heading may be too long for a path.
        return False


def _join_repeats(options: argparse.Namespace) -> None:
    """Give each flag of several words one list, however often it was given."""
    for name in _LISTS:
        lists = getattr(options, name)
        if lists and name in PAPER_COLUMNS and len(lists) > 1:
            tell(f"Only the last --{name} counts. List several columns after one.", "warning")
            lists = lists[-1:]
        setattr(options, name, lists and [word for words in lists for word in words])


def _reject_file_flags(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    defaults = PAPER_COLUMNS | {"transform": "logit"}
    for name in (*defaults, "header", "covariates", "where", "exclude", *FILE_FORMAT):
        given, default = getattr(options, name), defaults.get(name)
        if given not in (None, default, [default]):
            is_list = name in _LISTS and len(given) > 1
            hint = f", and there is no file {given[-1]!r}" if is_list else ""
            parser.error(f"the columns and --transform describe a file, but none was given{hint}")


def _condition(text: str) -> tuple[str, list[str]]:
    """Split ``COLUMN=LEVEL,LEVEL``. As in a CSV file, quotes keep a comma within a level."""
    column, _, listed = text.partition("=")
    try:
        (levels,) = csv.reader([listed or '""'], skipinitialspace=True, strict=True)
    except csv.Error as error:
        raise argparse.ArgumentTypeError(f"put each level in whole quotes in {text!r}") from error
    if not column or "=" not in text:
        raise argparse.ArgumentTypeError(f"write COLUMN=LEVEL, such as sex=F,M, not {text!r}")
    return column, levels


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def make_parser() -> argparse.ArgumentParser:
    """Describe the command's flags."""
    parser = argparse.ArgumentParser(
        prog="pm-mvhmm", usage="%(prog)s [FILE] [flags]", description=_DESCRIPTION
    )
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="delimited text, xlsx, Stata or Parquet, which may be zipped",
    )
    _add_columns(parser)
    _add_records(parser)
    _add_format(parser)
    _add_models(parser)
    # These abbreviations stay valid, although other flags start in the same way.
    parser.add_argument("--c", "--co", dest="col", help=argparse.SUPPRESS)
    hidden: dict[str, Any] = {"type": int, "default": argparse.SUPPRESS, "help": argparse.SUPPRESS}
    parser.add_argument("--se", dest="seed", **hidden)
    parser.add_argument("--st", dest="states", nargs=2, **hidden)
    return parser


def _several(metavar: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "append", "metavar": metavar}


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "columns",
        "A COLUMN is a heading, a NAME in --header, or a position from 0. If the table lacks a "
        "default, a column named like the flag is used, or else a single unit, row or col.",
    )
    for dim, what in zip(OPTIONAL_DIMS, ["units", "matrix rows", "matrix columns"], strict=True):
        add = group.add_mutually_exclusive_group().add_argument
        add(f"--{dim}", metavar="COLUMN", help=f"labels the {what} (default: {PAPER_COLUMNS[dim]})")
        add(f"--no-{dim}", dest=dim, action="store_const", const=False, help="there is only one")
    add = group.add_argument
    add("--time", **_several("COLUMN"), help="one, YEAR PERIOD, or YEAR MONTH DAY (default: year)")
    add("--value", **_several("COLUMN"), help="one, or one for each variable (default: rate)")
    add("--covariates", **_several("NAME"), help="columns on which the mean depends")
    add("--header", **_several("NAME"), help="your name for each row of the header, from the top")


def _add_records(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "records",
        "Both flags may be repeated. In a level, ? is any character and * is any text. Put one "
        """that has a comma in double quotes: --where 'country="Korea, Rep.",Japan'.""",
    ).add_argument
    for flag, effect in (
        ("--where", "keep only these levels"),
        ("--exclude", "leave out these levels, such as totals"),
    ):
        add(flag, action="append", type=_condition, metavar="COLUMN=LEVEL[,LEVEL...]", help=effect)


def _add_format(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("format", "These are detected where possible.").add_argument
    add("--sheet", help="the name, or position from 0, of a workbook's sheet or a zip's file")
    add("--sep", type=_separator, metavar="CHARACTER", help="between fields, or the word tab")
    add("--decimal", metavar="MARK", help="the decimal mark")
    add("--thousands", metavar="MARK", help="the thousands separator")
    add("--encoding", metavar="NAME", help="of a text file that is not UTF-8, such as cp1252")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--na-values", **_several("TEXT"), help="further values and covariates that mean missing")


def _add_models(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("models and output").add_argument
    add(
        "--transform",
        choices=TRANSFORMS,
        default="logit",
        help="of the values, not the covariates; logit takes per cent (default: %(default)s)",
    )
    add(
        "--states",
        nargs=2,
        type=int,
        metavar=("FEWEST", "MOST"),
        help="the numbers of states to try (default: 1 10, or fewer for a small panel)",
    )
    add("--lags", **_several("N"), help="the numbers of lags to try (default: 0 1; no file: 0)")
    add("--structures", **_several("CODE"), help="codes, or patterns like 'V??-EE' (default: all)")
    add("--seed", type=int, default=0, help="seeds the search (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="FOLDER", help="(default: %(default)s)")
