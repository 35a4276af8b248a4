"""The connection to a PostgreSQL server: its URL, and its sharing within a process."""

from __future__ import annotations

import os
import re
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from fbmco._utils.checks import hint
from fbmco._utils.global_state import optional_import
from fbmco._utils.urls import Url
from fbmco.errors import InvalidValue

SCHEME = re.compile(r"postgres(?:ql)?(?:\+\w+)?://")  # with SQLAlchemy's name of a driver, if any
EXAMPLE = "postgresql://user@host/database?study=tuning"
# Without these, a server that vanishes would keep a call waiting for hours. A URL can override them.
_DEFAULTS = {"connect_timeout": 10, "keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
_DEFAULTS["tcp_user_timeout"] = 60_000
_QUOTED = re.compile(r'"[^"]*"')


def read_url(url: Url) -> tuple[dict[str, Any], str]:
    """Return a URL's options for connecting, and the name of its study."""
    psycopg = optional_import("psycopg", "postgres")
    base, _, query = SCHEME.sub("", url.reveal(), count=1).partition("?")
    pairs = [pair for pair in query.split("&") if pair]
    studies = [unquote(pair[6:]) for pair in pairs if pair.startswith("study=")]
    others = [pair for pair in pairs if not pair.startswith("study=")]
    options, cause = None, ""
    # Otherwise libpq would take a part of the password for the host or the database, and show it.
    has_stray_at = "@" in base.partition("/")[2] or base.count("@") > 1 or re.search(r"(^|&)[^=]*@", query)
    try:
        options = None if has_stray_at else psycopg.conninfo.conninfo_to_dict(f"postgresql://{base}?{'&'.join(others)}")
    except psycopg.Error as error:
        cause = f" ({str(error).strip()})" if url.reveal() == url else ""
        known = {option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()} | {"ssl", "requiressl"}
        for name in (pair.partition("=")[0] for pair in others):
            if name not in known and re.search(rf"[?&]{re.escape(name)}=", url):  # or it is a part of the password
                raise InvalidValue(
                    f'{url} has the option "{name}", which PostgreSQL lacks. {hint(name, known)}'
                ) from None
    if options is None or not re.fullmatch(r"[\d,]*", str(options.get("port", ""))):
        raise InvalidValue(
            f"Cannot read the URL {url}{cause}. It should be like {EXAMPLE}. In a password or a "
            "name, write @ / ? & % and a space as %40 %2F %3F %26 %25 and %20, or put the password in PGPASSWORD."
        )
    if len(studies) != 1 or not (0 < len(studies[0]) <= 200 and studies[0].isprintable()):
        raise InvalidValue(f"{url} must name one study, in up to 200 characters, as in {EXAMPLE}.")
    if "," in str(options.get("host", "")):  # a standby cannot be written to, and may lag behind
        options.setdefault("target_session_attrs", "read-write")
    return _DEFAULTS | {"application_name": "fbmco", "client_encoding": "UTF8"} | options, studies[0]


def is_not_ready(options: dict[str, Any], cause: str) -> bool:
    """Return whether a server that refuses a connection will take it later. libpq gives no code for a refusal."""
    import psycopg

    status = psycopg.pq.PGconn.ping(psycopg.conninfo.make_conninfo(**options).encode())
    is_full = re.search("too many|slots|no more connections", _QUOTED.sub("", cause))  # no ping shows that
    is_standby = status == psycopg.pq.Ping.OK and "target_session_attrs" in options and "read-only" in cause
    return status == psycopg.pq.Ping.REJECT or bool(is_full) or is_standby


class Connection:
    """A connection that opens when it is needed, and again after it was lost. It closes with its last user."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.pid = os.getpid()
        self.has_opened = False
        self._options = options
        self._lock = threading.Lock()
        self._open: list[Any] = []  # none or one
        weakref.finalize(self, _close, self._open, self.pid)

    @classmethod
    def for_this_process(cls, options: dict[str, Any], last: Connection | None) -> Connection:
        """Return this process's connection with these options, which is the `last` one unless it has forked."""
        if last and last.pid == os.getpid():
            return last
        return _shared.setdefault((os.getpid(), repr(options)), cls(options))

    def execute(self, query: str, values: Sequence[Any] | None) -> list[Any]:
        """Run a statement as a transaction of its own, and return its rows."""
        import psycopg

        with self._lock:
            try:
                if not self._open:
                    # A pooler may give each statement to another session, which lacks those that were prepared.
                    self._open.append(psycopg.connect(**self._options, autocommit=True, prepare_threshold=None))
                    self.has_opened = True
                cursor = self._open[0].execute(query, values)
                return cursor.fetchall() if cursor.description else []
            finally:
                if self._open and self._open[0].pgconn.transaction_status != psycopg.pq.TransactionStatus.IDLE:
                    _close(self._open, self.pid)  # it was lost, or Ctrl-C left it in the middle of a statement

    def close(self) -> None:
        with self._lock:
            _close(self._open, self.pid)


_shared: weakref.WeakValueDictionary[tuple[int, str], Connection] = weakref.WeakValueDictionary()
_inherited: list[Any] = []


def _close(connections: list[Any], pid: int) -> None:
    while connections:
        if os.getpid() == pid:
            with suppress(Exception):
                connections.pop().close()
        else:  # closing it would end the parent's session, and dropping it would warn
            _inherited.append(connections.pop())
