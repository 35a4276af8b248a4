"""Notice that the process was told to end, however the objective's framework passes that on.

Lightning turns Ctrl-C into `sys.exit(1)` and SIGTERM into a bare `SystemExit`, and scikit-learn swallows Ctrl-C and
returns a half-trained model. Python writes each signal's number to its wakeup file, whoever has the handler.
"""

from __future__ import annotations

import _thread
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_LONGEST_DEFERRAL = 3.0  # seconds, as the storage may be down


class _Watch:
    """It covers the signals that have their default effect. One that the user handles or ignores is theirs."""

    def __init__(self, should_handle: bool) -> None:
        self.is_deferring = False
        self._received: int | None = None
        self._has_raised = False
        defaults = {signal.SIGINT: signal.default_int_handler} | dict.fromkeys(_TERMINATING, signal.SIG_DFL)
        self._handlers = {
            number: handler for number, handler in defaults.items() if signal.getsignal(number) == handler
        }
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._earlier_wakeup = signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        for number in self._handlers.keys() & _TERMINATING if should_handle else ():
            signal.signal(number, self._on_terminate)

    def received(self) -> int | None:
        with suppress(OSError):  # there are no more
            while numbers := self._reader.recv(4096):
                self._received = self._received or next((n for n in numbers if n in self._handlers), None)
                if self._earlier_wakeup >= 0:  # asyncio's handlers learn of their signals only so
                    os.write(self._earlier_wakeup, numbers)
        return self._received

    def close(self) -> None:
        signal.set_wakeup_fd(self._earlier_wakeup)
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._reader.close()
        self._writer.close()

    def _on_terminate(self, number: int, _: object) -> None:
        # Schedulers often send it twice, and the second must not cut short the giving back of trials.
        is_first, self._received, self._has_raised = not self._has_raised, self._received or number, True
        if is_first and not self.is_deferring:
            raise SystemExit(128 + number)
        if is_first:
            timer = threading.Timer(_LONGEST_DEFERRAL, self._stop_deferring, [number])
            timer.daemon = True
            timer.start()

    def _stop_deferring(self, number: signal.Signals) -> None:
        if self.is_deferring:
            self.is_deferring = self._has_raised = False
            _thread.interrupt_main(number)


_watches: list[_Watch] = []  # none or one


@contextmanager
def watching_signals(should_handle: bool = True) -> Iterator[None]:
    """Watch for signals. With `should_handle`, SIGTERM and SIGHUP raise `SystemExit`, so that `finally` blocks run."""
    if _watches or threading.current_thread() is not threading.main_thread():
        yield
        return
    _watches.append(_Watch(should_handle))
    try:
        yield
    finally:
        received_signal()  # to pass on the last ones
        _stop_watching()


def received_signal() -> int | None:
    """Return the signal that has told this thread to end, if there is one."""
    return _watches[0].received() if _watches and threading.current_thread() is threading.main_thread() else None


def raise_if_signalled() -> None:
    if number := received_signal():
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextmanager
def deferring_termination() -> Iterator[None]:
    """Give the block a moment to finish before SIGTERM or SIGHUP takes effect."""
    watches = _watches[:1] if threading.current_thread() is threading.main_thread() else []
    for watch in watches:
        watch.is_deferring = True
    try:
        yield
    finally:
        for watch in watches:
            watch.is_deferring = False
    raise_if_signalled()


def _stop_watching() -> None:
    while _watches:
        _watches.pop().close()


if hasattr(os, "register_at_fork"):  # or a signal to a child, as from `Pool.terminate`, would count as the parent's
    os.register_at_fork(after_in_child=_stop_watching)
