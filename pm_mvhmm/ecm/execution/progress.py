"""The progress bar of a selection or a bootstrap, in a terminal or a notebook."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

_SECONDS_BETWEEN_REDRAWS = 0.25


@contextmanager
def progress_bar(visible: bool, counting: str = "models") -> Iterator[Progress | None]:
    """Yield a bar on standard error, or None."""
    if not visible:
        yield None
        return
    # Rich would shorten a column with an ellipsis, which not every encoding has.
    cropped = Column(no_wrap=True, overflow="crop")
    progress = Progress(
        TextColumn("{task.description:<16}", table_column=cropped),
        BarColumn(),
        MofNCompleteColumn(table_column=cropped),
        TextColumn(counting, table_column=cropped),
        TimeElapsedColumn(table_column=cropped),
        console=Console(stderr=True),
        auto_refresh=False,
    )
    with progress, _redrawing(progress):
        progress.add_task("Starting", total=None)
        yield progress


@contextmanager
def _redrawing(progress: Progress) -> Iterator[None]:
    """Redraw on a thread that ends with us. Rich does not wait for its own to end."""
    finished = threading.Event()

    def redraw() -> None:
        while not finished.wait(_SECONDS_BETWEEN_REDRAWS):
            progress.refresh()

    thread = threading.Thread(target=redraw, name="pm-mvhmm-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
