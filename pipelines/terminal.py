"""Standard error during a run: the progress by stage, and none of Beam's log unless it is asked for."""

import io
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import TextIO

from beam_greedi.pipelines.time_left import Pace
from beam_greedi.runtime.progress import LOGGER

_REDRAW = 0.1  # seconds between redraws of the bar on a terminal
_REPEAT = 10.0  # seconds between progress lines in a log


@contextmanager
def libraries_log(verbose: bool) -> Iterator[None]:
    """Shows the libraries' logs only if `verbose`. A root handler keeps Beam from installing its own."""
    root = logging.getLogger()
    handler, level = logging.StreamHandler() if verbose else logging.NullHandler(), root.level
    handler.setFormatter(logging.Formatter(logging.BASIC_FORMAT))
    root.addHandler(handler)
    try:
        with warnings.catch_warnings():
            if verbose:
                root.setLevel(logging.INFO)
            else:
                os.environ.setdefault("GRPC_VERBOSITY", "NONE")
                warnings.simplefilter("ignore")
            yield
    finally:
        root.removeHandler(handler)
        root.setLevel(level)


@contextmanager
def showing_progress(first_stage: str, verbose: bool, mute_stderr: bool = False) -> Iterator[None]:
    """`mute_stderr` hides all other output there, such as the tracebacks of Beam's embedded workers."""
    # A bar would be torn apart by the log's lines.
    bar = sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and not verbose
    display, finished = _Display(sys.stderr, bar), threading.Event()
    level, propagate = LOGGER.level, LOGGER.propagate

    def keep_time() -> None:
        while not finished.wait(_REDRAW if bar else _REPEAT):
            display.draw()

    clock = threading.Thread(target=keep_time, daemon=True)
    display.advance(first_stage, 0)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    LOGGER.addHandler(display)
    clock.start()
    try:
        with redirect_stderr(io.StringIO() if mute_stderr and not verbose else sys.stderr):
            yield
    finally:
        LOGGER.removeHandler(display)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate
        finished.set()
        clock.join()
        if bar:
            display.write("\r\x1b[K")


class _Display(logging.Handler):
    """Shows the stage that began last: stages overlap where the runner fuses them."""

    def __init__(self, stream: TextIO, bar: bool) -> None:
        super().__init__()
        self._stream, self._bar, self._start = stream, bar, time.monotonic()
        self._shares: dict[str, float] = {}
        self._notes: set[str] = set()
        self._pace = Pace()  # of the stage that is shown
        self._stage = ""

    def emit(self, record: logging.LogRecord) -> None:
        if "note" not in record.__dict__:
            self.advance(record.__dict__["stage"], record.__dict__["share"])
        elif (note := record.__dict__["note"]) not in self._notes:
            self._notes.add(note)
            self.write("\r\x1b[K" * self._bar + f"Note: {note}\n")

    def advance(self, stage: str, share: float) -> None:
        new = stage not in self._shares
        self._shares[stage] = min(1.0, self._shares.get(stage, 0.0) + share)
        if new or stage == self._stage:
            pace = Pace() if new else self._pace
            pace.note(time.monotonic(), self._shares[stage])
            self._stage, self._pace = stage, pace
        if new:
            self.draw()

    def draw(self) -> None:
        stage, elapsed = self._stage, time.monotonic() - self._start
        share, clock = self._shares[stage], f"{int(elapsed) // 60}:{int(elapsed) % 60:02}"
        left = f", {time_left}" if (time_left := self._pace.time_left()) else ""
        if not self._bar:
            self.write(f"[{clock}] {stage}" + (f": {share:.0%}{left}\n" if 0 < share < 0.995 else "\n"))
            return
        columns = os.get_terminal_size(self._stream.fileno()).columns or 80
        width = max(4, min(30, columns - 40 - len(left)))
        # Where no share is known, a block sweeps the bar to show that the run is alive.
        begin = 0 if share else int(elapsed / _REDRAW) % (width - 2)
        filled = round(share * width) if share else 3
        full, empty = "█░" if "utf" in self._stream.encoding.lower() else "#-"
        bar = (empty * begin + full * filled).ljust(width, empty)
        line = f"{stage:20} {bar} {f'{share:.0%}' if share else '':>4}  {clock}{left}"
        self.write(f"\r{line[: columns - 1]}\x1b[K")

    def write(self, text: str) -> None:
        with suppress(OSError):  # a closed pipe must not end a long job
            self._stream.write(text)
            self._stream.flush()
