"""The main loop of a local worker: a plain Python process, in which whatever works in a script works."""

from __future__ import annotations

import contextlib
import io
import multiprocessing
import os
import signal
import sys
import threading
import time
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from typing import IO, Any

from fbmco._utils.signals import watching_signals
from fbmco.evaluation.capture import flush_output
from fbmco.evaluation.objective import evaluate_remotely, remote_error
from fbmco.evaluation.process_tree import kill_process_trees
from fbmco.evaluation.running_trial import Message
from fbmco.evaluation.script_settings import LoggingSettings
from fbmco.evaluation.serialization import unpack

# It reads all that it is sent before any slow import, so that the parent is not kept waiting.
BOOTSTRAP = """
import io, pickle, sys
from multiprocessing import connection
channel = getattr(connection, "PipeConnection", connection.Connection)(int(sys.argv[1]))
sys.path[:], sys.argv[:], parent = channel.recv()
objective = io.BytesIO(channel.recv_bytes())
from fbmco.evaluation.worker import serve
serve(channel, pickle.loads(parent), objective)
"""
_own_mark: dict[int, str] = {}  # filled in a worker only


@dataclass(frozen=True)
class Parent:
    """The state that a worker inherits from its parent process."""

    mark: str
    logging: LoggingSettings = field(default_factory=LoggingSettings)
    authkey: bytes = field(default_factory=lambda: bytes(multiprocessing.current_process().authkey), repr=False)
    start_method: str | None = field(default_factory=lambda: multiprocessing.get_start_method(allow_none=True))
    script: str | None = field(default_factory=lambda: getattr(sys.modules["__main__"], "__file__", None))
    module: str | None = field(
        default_factory=lambda: getattr(getattr(sys.modules["__main__"], "__spec__", None), "name", None)
    )


def serve(channel: Any, parent: Parent, packed: IO[bytes]) -> None:
    """Answer each task with the time at which its evaluation starts, and then with the evaluation.

    In between, each report is sent with its time, and waits for the run's answer.
    If the objective or a task cannot be unpacked, the answer is a `RemoteError`. An empty message ends it.
    """
    _initialize(channel, parent)

    lock = threading.Lock()  # any thread may log

    def send(message: object) -> None:
        with lock:
            channel.send(message)

    def link(message: Message) -> int | None:
        send((message, time.monotonic()))
        return channel.recv()

    try:
        with packed:
            evaluator, choices = unpack(packed)
        parent.logging.apply(send)
        while message := channel.recv_bytes():
            task = unpack(io.BytesIO(message), choices)
            send(time.monotonic())
            with watching_signals(should_handle=False):  # SIGTERM ends it at once, unless a framework handles that
                evaluation = evaluate_remotely(evaluator, task, link)
            flush_output()
            send(evaluation)
    except Exception as error:
        with contextlib.suppress(OSError):  # the parent is gone
            send(remote_error(error))


def kill_own_process_tree() -> None:
    """In a worker, kill all that it has started."""
    kill_process_trees(_own_mark)


def _initialize(channel: Any, parent: Parent) -> None:
    _own_mark[os.getpid()] = parent.mark
    if sys.platform == "win32":
        # A console sends Ctrl-C to all, but the parent decides. A handler, unlike SIG_IGN, is not inherited.
        signal.signal(signal.SIGINT, lambda *_: None)
    else:
        os.set_inheritable(channel.fileno(), False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # or a trial that is killed would lose its last lines
    multiprocessing.current_process().authkey = parent.authkey  # for the script's managers
    # Processes that the objective starts then come up as they would in the parent.
    if parent.start_method in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method(parent.start_method, force=True)
    main = sys.modules["__main__"]
    if parent.script:
        main.__file__ = parent.script
    if parent.module:
        main.__spec__ = ModuleSpec(parent.module, None)
