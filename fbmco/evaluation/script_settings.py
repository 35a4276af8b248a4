"""What a script has set for its whole process, and a worker would otherwise lack: libraries' settings, and logging."""

from __future__ import annotations

import contextlib
import logging
import logging.handlers
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fbmco._utils.tee import append


def _of_sklearn() -> dict[str, Any]:
    """Return only what differs from the defaults, as a worker that must import scikit-learn starts a second later."""
    if not (sklearn := sys.modules.get("sklearn")):
        return {}
    with ThreadPoolExecutor(1) as thread:  # which has the defaults
        defaults = thread.submit(sklearn.get_config).result()
    return {name: value for name, value in sklearn.get_config().items() if value != defaults[name]}


def _of_torch() -> Any:
    torch = sys.modules.get("torch")
    return torch.get_default_dtype() if torch and torch.get_default_dtype() != torch.float32 else None


@dataclass(frozen=True)
class LibrarySettings:
    sklearn: dict[str, Any] = field(default_factory=dict)
    torch_dtype: Any = None

    @classmethod
    def of_script(cls) -> LibrarySettings:
        return cls(_of_sklearn(), _of_torch())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        if self.torch_dtype:
            sys.modules["torch"].set_default_dtype(self.torch_dtype)
        if not self.sklearn:
            yield
            return
        import sklearn

        with sklearn.config_context(**self.sklearn):
            yield


class Logged(NamedTuple):
    """A record for the handlers of one logger in the run, but for those that the worker has of its own too."""

    logger: str
    record: logging.LogRecord
    handled: set[str]

    def deliver(self, log: str) -> None:
        for handler in logging.getLogger(self.logger).handlers:
            if _destination(handler) not in self.handled and self.record.levelno >= handler.level:
                handler.handle(self.record)
        if "logged" not in self.handled and "StreamHandler" not in self.handled:
            line = f"{self.record.levelname}:{self.record.name}:{self.record.getMessage()}\n"
            append(log, line.encode(errors="backslashreplace"))


def _destination(handler: logging.Handler) -> str:
    return getattr(handler, "baseFilename", type(handler).__name__)


class LoggingSettings:
    """The script's loggers. Handlers hold files and sockets, so they stay in the run and get the workers' records."""

    def __init__(self) -> None:
        known = [each for each in logging.root.manager.loggerDict.copy().values() if isinstance(each, logging.Logger)]
        self._disabled = logging.root.manager.disable
        self._loggers = {
            each.name: (each.level, each.propagate, any(type(h) is not logging.NullHandler for h in each.handlers))
            for each in (logging.root, *known)
        }

    def apply(self, send: Callable[[Logged], None]) -> None:
        logging.disable(self._disabled)
        for name, (level, propagates, has_handlers) in self._loggers.items():
            logger = logging.getLogger(name)
            logger.setLevel(level)
            logger.propagate = propagates
            if has_handlers:
                logger.addHandler(_Forwarding(logger, send))


class _Forwarding(logging.handlers.QueueHandler):
    def __init__(self, logger: logging.Logger, send: Callable[[Logged], None]) -> None:
        logging.Handler.__init__(self)
        self._logger, self._send, self._pid = logger, send, os.getpid()

    def emit(self, record: logging.LogRecord) -> None:
        if os.getpid() != self._pid:  # a forked child would garble the worker's messages
            print(self.format(record), file=sys.stderr)
            return
        handled = set(map(_destination, self._logger.handlers)) | set(getattr(record, "_fbmco", ()))
        try:
            copy = self.prepare(record)
            for name, value in vars(copy).items():  # an `extra` may be anything
                vars(copy)[name] = value if isinstance(value, str | int | float | None) else str(value)
            self._send(Logged(self._logger.name, copy, handled))
        except Exception:
            self.handleError(record)
        vars(record)["_fbmco"] = ["logged"]
