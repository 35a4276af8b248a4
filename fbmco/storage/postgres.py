"""Storage in PostgreSQL: a row for each entry of the log, whose primary key decides between writers."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from typing import Any

from fbmco._utils.urls import Url
from fbmco.errors import StorageError
from fbmco.space import Space
from fbmco.storage.entries import Entry
from fbmco.storage.heartbeats import PostgresHeartbeats
from fbmco.storage.log import LogStorage
from fbmco.storage.postgres_connection import Connection, is_not_ready, read_url

_PAGE = 1000  # entries in one query
# PostgreSQL's text has no NUL and no lone surrogate, and its JSON functions refuse a document that has one. Escaped
# backslashes are respelt first, so that what follows one is not taken for an escape.
_READABLE = r"""regexp_replace(
        regexp_replace(replace(entry::text, E'\\\\', E'\\u005c'), '\\ud[89ab]..(?!\\ud[c-f])|\\u0000', '\\ufffd', 'g'),
        '(?<!\\ud[89ab]..)\\ud[c-f]..', '\\ufffd', 'g')::json"""
_VIEWS = "views 2"  # a comment on them, by which an earlier version's are known
# One transaction. The lock keeps those that create the first studies at once from failing on each other's tables.
_SCHEMA = f"""
SELECT pg_advisory_xact_lock({int.from_bytes(b"fbmc")});
CREATE TABLE IF NOT EXISTS fbmco_log (
    study text, number bigint, id text NOT NULL, entry json NOT NULL, PRIMARY KEY (study, number));
CREATE TABLE IF NOT EXISTS fbmco_leases (study text, run text, heartbeat text NOT NULL, PRIMARY KEY (study, run));
CREATE OR REPLACE VIEW fbmco_trials AS
    SELECT DISTINCT ON (study, trial.number) study, trial.number, state, params,
        CASE jsonb_typeof(metrics -> 'value') WHEN 'number' THEN (metrics ->> 'value')::float8 END AS value,
        metrics, stderrs, origin, reason, note,
        to_timestamp(created_at) AS created_at, to_timestamp(finished_at) AS finished_at
    FROM fbmco_log, json_to_recordset({_READABLE} -> 'trials') AS trial (
        number bigint, state text, params jsonb, metrics jsonb, stderrs jsonb, origin text, reason text, note text,
        created_at float8, finished_at float8)
    ORDER BY study, trial.number, fbmco_log.number DESC;
CREATE OR REPLACE VIEW fbmco_steps AS
    SELECT study, trial, step, metrics FROM (
        SELECT *, max(place) FILTER (WHERE step = 1) OVER (PARTITION BY study, trial) AS start FROM (
            SELECT study, (report ->> 0)::bigint AS trial, (report ->> 1)::bigint AS step,
                (report -> 2)::jsonb AS metrics, ARRAY[number, position] AS place
            FROM fbmco_log, json_array_elements({_READABLE} -> 'steps') WITH ORDINALITY AS steps (report, position)
        ) AS reports
    ) AS curves WHERE place >= start;
COMMENT ON VIEW fbmco_trials IS '{_VIEWS}'
"""
# The tables are missing, or the views are outdated and ours to replace.
_NEEDS_SCHEMA = f"""
SELECT to_regclass('fbmco_log') IS NULL OR EXISTS (
    SELECT FROM pg_class WHERE oid = to_regclass('fbmco_trials') AND pg_has_role(relowner, 'USAGE')
    AND has_schema_privilege(relnamespace, 'CREATE') AND obj_description(oid, 'pg_class') IS DISTINCT FROM '{_VIEWS}')
"""
_READ = f"""
SELECT number, id, CASE WHEN number > %s THEN entry::text END FROM fbmco_log
WHERE study = %s AND number >= %s ORDER BY number LIMIT {_PAGE}
"""
# Only after the entry that it follows, which a server that was restored from a backup may lack. The setting that makes
# it durable is the transaction's, as a pooler gives each to any session.
_APPEND = """
INSERT INTO fbmco_log SELECT %s, %s, %s, %s::json
WHERE %s = coalesce((SELECT id FROM fbmco_log WHERE study = %s AND number = %s), '')
ON CONFLICT DO NOTHING
RETURNING CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END
"""
_ID = "SELECT id FROM fbmco_log WHERE study = %s AND number = %s"
_UNDEFINED_TABLE = "42P01"
_READ_ONLY = "25006"
# The connection, a conflict, an operator's doing, too many connections, and a lock's timeout.
_TEMPORARY = ("08", "40", "57", "53300", "55P03")
_ADVICE = {
    "53100": "The server's disk is full. Free some space and try again",
    "42501": "Ask for the right to create tables, or to use fbmco_log and fbmco_leases",
    _READ_ONLY: "Connect to the primary server, as this one is read-only",
}


class PostgresStorage(LogStorage):
    _patience = 3600.0

    def __init__(self, url: Url, space: Space | None = None) -> None:
        super().__init__(space)
        self._url = url
        self._options, self.study = read_url(url)
        self.title = self.study
        self.address = repr([self.study, *map(self._options.get, ("host", "port", "dbname"))])
        self.heartbeats = PostgresHeartbeats(self._options, self.study)
        self._connection: Connection | None = None
        self._has_connected = self._has_written = False

    def __str__(self) -> str:
        return str(self._url)

    def __reduce__(self) -> tuple[Any, ...]:
        return PostgresStorage, (self._url, self._space)

    def exists(self) -> bool:
        return bool(self._execute("SELECT 1 FROM fbmco_log WHERE study = %s LIMIT 1", self.study))

    def _entries(self, after: int, last_id: str) -> Iterator[tuple[int, Entry]]:
        while True:
            rows = self._execute(_READ, after, self.study, after)
            if after and not (rows and rows[0][:2] == (after, last_id)):
                raise self._replaced()
            for number, _, text in rows[bool(after) :]:
                yield number, self._load(text, f"entry {number} of its log")
            if len(rows) < _PAGE:
                return
            after, last_id, _ = rows[-1]

    def write(self, number: int, entry: Entry) -> bool:
        text = entry.dump()
        if number == 1 and self._execute(_NEEDS_SCHEMA) == [(True,)]:
            self._execute(_SCHEMA)
        if self._execute(_APPEND, self.study, number, entry.id, text, entry.previous, self.study, number - 1):
            self._has_written = True
            return True
        return self._execute(_ID, self.study, number) == [(entry.id,)]  # the reply to an earlier attempt was lost

    def _execute(self, query: str, *values: Any) -> list[Any]:
        """Run a statement that can safely be repeated. Wait for a server that was reached before, or is just busy."""
        import psycopg

        self._connection = connection = Connection.for_this_process(self._options, self._connection)
        since, is_first = time.monotonic(), True
        while True:
            try:
                return connection.execute(query, values or None)
            except psycopg.Error as error:
                code, cause = error.sqlstate or "", self._describe(error)
                is_lost = not code and isinstance(error, psycopg.OperationalError)
            finally:
                self._has_connected |= connection.has_opened
            if code == _UNDEFINED_TABLE and query is not _APPEND:  # the database has no study yet
                return []
            if has_failed_over := code == _READ_ONLY and self._has_written:
                connection.close()
            # A server may become ready between the refusal and the question, so the first refusal gets another try.
            is_down = is_lost and (self._has_connected or is_first or is_not_ready(self._options, cause))
            is_first = False
            if not (code.startswith(_TEMPORARY) or is_down or has_failed_over):
                advice = _ADVICE.get(code, "Check the URL, and that the server is running and has that database")
                raise StorageError(f"Cannot use {self}: {cause}. {advice}. Nothing in it was changed.")
            self._wait(since, cause)

    def _describe(self, error: Any) -> str:
        cause = error.diag.message_primary or str(error).strip().partition("\n")[0]
        for secret in filter(None, map(self._options.get, ("password", "sslpassword"))):
            cause = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", cause)
        return cause.rstrip(".")
