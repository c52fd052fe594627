"""Telling how much of the good data was used."""

from .._logging import logger

ENOUGH = 0.9  # Of the good samples; a smaller loss is logged only.


def usage_warnings(
    n_used: float, n_good: float, reason: str, is_expected: bool = False
) -> list[str]:
    """Log a loss of good samples, or give a warning if it is large and unexpected."""
    if n_used >= n_good:
        return []
    message = (
        f"{n_used:.0f} of {n_good:.0f} good samples ({n_used / n_good:.0%}) are used: "
        f"{reason}"
    )
    if n_used < ENOUGH * n_good and not is_expected:
        return [message]
    logger.info(message)
    return []
