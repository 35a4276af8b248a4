"""A PostgreSQL server of our own, in a temporary folder, for the tests and the benchmarks."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from glob import glob
from pathlib import Path
from urllib.parse import quote

from tests.processes import eventually

PASSWORD = "s3cr@t/word"


class Server:
    """It listens only on a socket in its folder, and asks for a password."""

    def __init__(self, *settings):
        found = shutil.which("pg_ctl") or max(glob("/usr/lib/postgresql/*/bin/pg_ctl"), default=None)
        if found is None:
            raise RuntimeError(
                "This needs PostgreSQL's pg_ctl: run `apt-get install postgresql`, or put it on the PATH."
            )
        self._programs = Path(found).resolve().parent
        self._settings = settings
        self._user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="fbmco-pg-"))  # a socket's path must be short
        (self.folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self.folder, self._user)
        self._call(
            "initdb",
            "--username=fbmco",
            "--pwfile=password",
            "--auth=password",
            "--no-sync",
            "--no-locale",
            "-E",
            "UTF8",
        )
        with (self.folder / "data" / "postgresql.conf").open("a") as file:
            print(
                "listen_addresses = ''",
                f"unix_socket_directories = '{self.folder}'",
                *self._settings,
                sep="\n",
                file=file,
            )
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def url(self, study=None, database="postgres"):
        start = f"postgresql://fbmco:{quote(PASSWORD, safe='')}@/{database}?host={self.folder}"
        return f"{start}&study={quote(study, safe='')}" if study else start

    @contextmanager
    def pooler(self):
        """Start PgBouncer in transaction mode, with fewer sessions than clients, and give its folder."""
        program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if program is None:
            raise RuntimeError("This needs PgBouncer: run `apt-get install pgbouncer`, or put it on the PATH.")
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        if self._user:
            shutil.chown(folder, self._user)
        (folder / "users").write_text(f'"fbmco" "{PASSWORD}"\n')
        (folder / "settings.ini").write_text(
            f"[databases]\n* = host={self.folder}\n[pgbouncer]\nunix_socket_dir = {folder}\nlisten_port = 5432\n"
            "auth_type = plain\nauth_file = users\npool_mode = transaction\nserver_round_robin = 1\n"
            "default_pool_size = 2\nserver_login_retry = 0.1\n"
        )
        with subprocess.Popen([program, "--quiet", "settings.ini"], cwd=folder, user=self._user) as process:
            try:
                assert eventually((folder / ".s.PGSQL.5432").exists)
                yield folder
            finally:
                process.kill()

    def start(self):
        self._call("pg_ctl", "start", "--log=log")

    def stop(self):
        """End it as a crash would, without a checkpoint."""
        self._call("pg_ctl", "stop", "--mode=immediate")

    def _call(self, program, *arguments):
        command = [self._programs / program, *arguments, "--pgdata=data"]
        done = subprocess.run(command, cwd=self.folder, user=self._user, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stdout}{done.stderr}")
