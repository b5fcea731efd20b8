"""How far a run has come. A terminal can listen to the log records; elsewhere they cost nothing."""

import logging

LOGGER = logging.getLogger("beam_greedi.runtime.progress")
LOGGER.setLevel(logging.WARNING)


def advance(stage: str, share: float = 0.0) -> None:
    """Reports that another `share` of a stage's work is done. It is thread-safe."""
    LOGGER.info("%s: %.1f%% more", stage, 100 * share, extra={"stage": stage, "share": share})


def note(sentence: str) -> None:
    """Reports why a run takes longer than usual. A terminal shows each sentence once."""
    LOGGER.info(sentence, extra={"note": sentence})
