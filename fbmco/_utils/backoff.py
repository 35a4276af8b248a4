"""Randomised exponential backoff, for work that another process may get done first."""

from __future__ import annotations

import random
import time

_LONGEST_PAUSE = 1.0  # seconds
_random = random.SystemRandom()  # forks must not pause alike, and the global generator is the user's


class Backoff:
    """The attempts at one piece of work. The first starts now."""

    def __init__(self) -> None:
        self.failures = 0
        self._first_start = self._last_start = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._first_start

    def pause(self) -> None:
        """Wait after a failed attempt, for up to a growing multiple of the time that it took."""
        self.failures += 1
        longest = (time.monotonic() - self._last_start) * 2 ** min(self.failures, 6)
        time.sleep(_random.uniform(0, min(longest, _LONGEST_PAUSE)))
        self._last_start = time.monotonic()
