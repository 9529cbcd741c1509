"""The progress bar of a selection or a bootstrap, in a terminal or a notebook."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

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
    # In a notebook Rich draws in a widget, or else not at all.
    lacks_widgets = progress.console.is_jupyter and find_spec("ipywidgets") is None
    with _as_plain_line(progress) if lacks_widgets else _as_rich_display(progress):
        yield progress


@contextmanager
def _as_rich_display(progress: Progress) -> Iterator[None]:
    with progress, _redrawing(progress.refresh):
        progress.add_task("Starting", total=None)
        yield


@contextmanager
def _as_plain_line(progress: Progress) -> Iterator[None]:
    """Draw the bar over itself after a carriage return, which every notebook understands."""
    console = Console(stderr=True, force_jupyter=False, color_system=None)

    def draw() -> None:
        with console.capture() as capture:
            console.print(progress.get_renderable())
        print("\r" + capture.get().rstrip("\n"), end="", file=console.file, flush=True)

    progress.disable = True  # It still counts, but no longer tries to draw.
    progress.add_task("Starting", total=None)
    try:
        with _redrawing(draw):
            yield
    finally:
        draw()
        console.line()


@contextmanager
def _redrawing(draw: Callable[[], None]) -> Iterator[None]:
    """Redraw on a thread that ends with us. Rich does not wait for its own to end."""
    finished = threading.Event()

    def redraw() -> None:
        while not finished.wait(_SECONDS_BETWEEN_REDRAWS):
            draw()

    thread = threading.Thread(target=redraw, name="pm-mvhmm-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
