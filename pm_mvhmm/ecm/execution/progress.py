"""The progress bar of a fit, a selection or a bootstrap, in a terminal or a notebook."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

_SECONDS_BETWEEN_REDRAWS = 0.25


@contextmanager
def progress_bar(
    visible: bool, counting: str = "models", delay: float = 0.0
) -> Iterator[Progress | None]:
    """Yield a bar on standard error, which appears after a `delay` in seconds, or None."""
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
        # Fits may run on several of the user's threads, and would not undo these in order.
        redirect_stdout=not delay,
        redirect_stderr=not delay,
    )
    progress.add_task("Starting", total=None)
    with _showing(progress, delay):
        yield progress


@contextmanager
def _showing(progress: Progress, delay: float) -> Iterator[None]:
    """Draw on a thread that ends with us. Rich does not wait for its own to end."""
    finished = threading.Event()

    def redraw() -> None:
        if delay and finished.wait(delay):
            return
        progress.start()
        while not finished.wait(_SECONDS_BETWEEN_REDRAWS):
            progress.refresh()

    if not delay:
        progress.start()
    thread = threading.Thread(target=redraw, name="pm-mvhmm-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        if progress.live.is_started:
            progress.stop()
