"""PostgreSQL's own ways to fail, its views, and its passwords."""

import pickle
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import psycopg
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge

import fbmco as fb
from fbmco._utils.urls import Url, without_password
from fbmco.cli.main import main
from fbmco.errors import StorageError
from fbmco.sklearn import BOSearchCV
from fbmco.storage import postgres
from fbmco.storage.postgres_connection import Connection, read_url
from tests.postgres import Server
from tests.problems import SQUARE, bowl

POINT = {"a": 0.25, "b": 0.5}


@pytest.fixture
def url(new_location):
    return new_location("postgres")


@pytest.fixture
def sql(server):
    def execute(query, *values):
        with psycopg.connect(server.url(), autocommit=True) as connection:
            cursor = connection.execute(query, values or None)
            return cursor.fetchall() if cursor.description else None

    return execute


def test_a_run_waits_out_a_crash_of_the_server_and_a_dropped_connection(server, url, sql):
    restart, calls = threading.Timer(0.2, server.start), []

    def objective(params):
        calls.append(params)
        if len(calls) == 2:
            server.stop()
            restart.start()
        if len(calls) == 4:
            sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'fbmco'")
        return bowl(params)

    fb.minimize(objective, SQUARE, 5, storage=url)
    restart.join()
    assert [(trial.params, trial.value) for trial in fb.BOLoop.open(url).trials] == [(p, bowl(p)) for p in calls]
    assert len(calls) == 5


def test_a_commit_whose_reply_is_lost_counts_once(url, monkeypatch):
    loop, other = fb.BOLoop(SQUARE, storage=url), fb.BOLoop.open(url)
    execute, to_lose = Connection.execute, [True]

    def losing(self, query, values):
        rows = execute(self, query, values)
        if "INSERT" in query and to_lose and to_lose.pop():
            other.tell(POINT, 2)
            raise psycopg.OperationalError("server closed the connection unexpectedly")
        return rows

    monkeypatch.setattr(Connection, "execute", losing)
    assert loop.tell(POINT, 1).number == 0
    assert [trial.value for trial in loop.trials] == [1, 2]


def test_many_create_the_tables_and_one_study_at_once(server, sql):
    sql("CREATE DATABASE fresh")
    url, start = server.url("one", "fresh"), threading.Barrier(16)
    with pytest.raises(StorageError, match="There is no study"):
        fb.BOLoop.open(url)

    def create(place):
        start.wait()
        return fb.BOLoop(SQUARE, storage=f"{url}&application_name=job{place}").seed  # so a connection each

    with ThreadPoolExecutor(16) as pool:
        assert len(set(pool.map(create, range(16)))) == 1


def test_a_fork_and_a_pickle_get_connections_of_their_own(url, python):
    process = python(f"""
loop = fb.BOLoop(SQUARE, storage={url!r})
backend = lambda: loop._study.storage._execute("SELECT pg_backend_pid()")
before, child = backend(), os.fork()
for value in range(10):
    loop.tell([0, 0], value + 10 * bool(child))
if not child:
    sys.exit(backend() == before)
sys.exit(os.wait()[1] or backend() != before)
""")
    assert process.wait() == 0
    pickle.loads(pickle.dumps(fb.BOLoop.open(url))).tell(POINT, 20)
    assert sorted(trial.value for trial in fb.BOLoop.open(url).trials) == list(range(21))


def test_a_log_that_was_cut_back_or_has_a_gap_is_refused(url, sql, monkeypatch):
    monkeypatch.setattr(postgres, "_PAGE", 2)
    loop = fb.BOLoop(SQUARE, storage=url)
    for value in range(5):
        loop.tell(POINT, value)
    assert len(fb.BOLoop.open(url).trials) == 5
    sql("DELETE FROM fbmco_log WHERE study = %s AND number IN (3, 6)", read_url(Url(url))[1])
    with pytest.raises(StorageError, match="cut back"):
        loop.tell(POINT, 5)
    with pytest.raises(StorageError, match="before 4 is missing"):
        fb.BOLoop.open(url)


def test_the_views_show_each_trial_and_curve_as_it_is_now(server, sql):
    name = "views'; -- µ&%s"
    choices = ["\x00 \udc80 🙂 \\u0000", "plain"]
    loop = fb.BOLoop({"c": fb.Categorical(choices)}, steps=fb.Steps(3, nan="skip"), storage=server.url(name))
    first, second = loop.ask(fixed={"c": choices[0]}), loop.ask()
    loop.report(first, 9), loop.report(first, 8), loop.report(second, float("nan"))
    fb.loop.intermediate_values.report(loop._study, first, {"value": 5.0}, step=1)
    loop.tell(first, 4, note="µ")
    loop.correct(first, 3)
    query = "SELECT number, state, value, left(params ->> 'c', 5), note FROM fbmco_trials WHERE study = %s"
    assert sql(query, name) == [(0, "done", 3, "\ufffd \ufffd 🙂", "µ"), (1, "pending", None, "plain", None)]
    steps = sql("SELECT trial, step, metrics FROM fbmco_steps WHERE study = %s ORDER BY trial", name)
    assert steps == [(0, 1, {"value": 5}), (1, 1, {"value": {"$float": "nan"}})]


def test_no_output_and_no_row_has_the_password(server, url, new_location, sql, command):
    fb.minimize(bowl, SQUARE, 3, storage=url)
    other = new_location("postgres")
    texts = [
        command(f"space '{url}' space.toml"),
        command(f"init '{other}' --space space.toml --learn-from '{url}'"),
        command(f"update '{other}' --maximize --learn-from '{url}'"),
        command(f"show '{other}'"),
        command(f"copy '{other}' copy/"),
        command(f"copy '{url}' '{other}'", status=1),
        command(f"init '{url}' --space space.toml", status=1),
        command(f"import copy/ '{url}'", status=1),
        command(f"best '{url}x'", status=1),
        command(f"best '{server.url('one', 'absent')}'", status=1),
        command(f"best '{url.replace('word', 'wrong')}'", status=1),
        command(f"from-optuna new.db '{url}'", status=1),
        command(f"to-optuna '{url}' optuna.log"),
        repr(fb.BOLoop.open(other).trust),
        repr(sql("SELECT * FROM fbmco_log")),
        repr(fb.BOLoop.open("copy/").trust),
        Path("optuna.log").read_text(),
    ]
    assert "authentication failed" in texts[10]
    assert [text for text in texts if "s3cr" in text] == []


def test_a_usage_error_hides_the_password(capsys):
    with pytest.raises(SystemExit):
        main(["best", "study.db", "postgresql://me:s3cr3t@host/db"])
    assert "me:***@host" in capsys.readouterr().err


def test_a_password_is_read_whole_or_refused_but_never_shown():
    rng = random.Random(0)
    for _ in range(500):
        password = "".join(rng.choice(["QZ", "QZ", *"@/?&%:#= []"]) for _ in range(6)) + "QZ"
        for text in (password, quote(password, safe="")):
            url = f"postgresql://me:{text}@host:5432/db?study=one"
            assert "QZ" not in without_password(url)
            try:
                options, _ = read_url(Url(url))
            except fb.FbmcoError as error:
                assert "QZ" not in str(error)
                assert text != quote(password, safe="")
            else:
                assert options["host"] == "host"
                assert options["password"] in (password, text.strip())  # libpq trims spaces that are not escaped


@pytest.mark.parametrize(
    ("storage", "message"),
    [
        ("postgresql://me:s3cr3t@host/db", "must name one study"),
        ("postgresql://host/db?study=a&password=s3cr3t&colour=red", 'option "colour"'),
        ("postgresql://host/db?password=a&s3cr3t&study=a", "Cannot read the URL"),
        ("host=db user=me password=s3cr3t", "storage must be"),
        ("'postgresql://me:s3cr3t@host/db?study=a'", "storage must be"),
        ("mysql://me:s3cr3t@host/db", "storage must be"),
        (Path("postgresql://me:s3cr3t@host/db?study=a"), "a string such as"),
    ],
)
def test_a_url_that_cannot_be_used_is_explained(storage, message):
    with pytest.raises(fb.FbmcoError, match=message) as raised:
        fb.BOLoop(SQUARE, storage=storage)
    assert "s3cr3t" not in str(raised.value)


def test_a_run_goes_on_behind_pgbouncer_and_through_lock_timeouts(server, url, sql):
    def objective(params):
        if fb.current_trial().number == 8:
            holder = psycopg.connect(server.url())
            holder.execute("LOCK TABLE fbmco_log")
            threading.Timer(0.3, holder.close).start()
        return bowl(params)

    sql("ALTER ROLE fbmco SET lock_timeout = '20ms'")
    try:
        with server.pooler() as folder, ThreadPoolExecutor(3) as pool:
            pooled = url.replace(str(server.folder), str(folder))
            urls = [f"{pooled}&application_name=job{place}" for place in range(3)]
            results = list(pool.map(lambda each: fb.minimize(objective, SQUARE, 15, storage=each), urls))
    finally:
        sql("ALTER ROLE fbmco RESET lock_timeout")
    assert [result.nfev for result in results] == [15] * 3


def test_a_run_waits_for_the_primary_and_does_not_settle_for_a_standby(server, url):
    restart = threading.Timer(0.3, server.start)

    def objective(params):
        if fb.current_trial().number == 1:
            server.stop()
            restart.start()
        return bowl(params)

    with Server("default_transaction_read_only = on") as standby:
        both = url.replace(str(server.folder), f"{server.folder},{standby.folder}")
        assert fb.minimize(objective, SQUARE, 3, storage=both).nfev == 3
    restart.join()


def test_words_in_a_name_do_not_pass_for_a_busy_server(server):
    with pytest.raises(StorageError, match="does not exist"):
        fb.BOLoop.open(server.url("one", "too%20many%20slots%20in%20recovery"))


def test_an_unknown_option_beside_a_password_is_named():
    with pytest.raises(fb.FbmcoError, match=r'option "ssl_mode".*sslmode') as caught:
        fb.BOLoop.open("postgresql://me:secret@/db?study=one&ssl_mode=require")
    assert "secret" not in str(caught.value)


def test_no_study_breaks_or_garbles_the_view(url, sql):
    texts = ["\\u0000", "C:\\ud800\\\\", '"\U0001f600\\']
    loop = fb.BOLoop({"text": fb.Categorical(texts)}, goals={"loss": fb.Minimize()}, storage=url)
    for text in texts:
        loop.tell({"text": text}, {"loss": 1, "value": [1, 2]})
    query = "SELECT params ->> 'text', value FROM fbmco_trials WHERE study = %s ORDER BY number"
    assert sql(query, read_url(Url(url))[1]) == [(text, None) for text in texts]


def test_no_repr_page_or_pickle_has_the_password(url):
    loop = fb.BOLoop(SQUARE, storage=url)
    loop.run(bowl, 3)
    holders = [loop, fb.Renamed([url], {}), BOSearchCV(Ridge(), {}).set_params(learn_from={"earlier": url})]
    holders += [BOSearchCV(Ridge(), {}, learn_from=url), clone(BOSearchCV(Ridge(), {}, learn_from=[url]))]
    for holder in holders:
        assert "s3cr" not in repr(holder) + getattr(holder, "_repr_html_", str)()
        assert b"s3cr" not in pickle.dumps(holder)
    assert len(fb.BOLoop(SQUARE, learn_from=holders[-1].learn_from).trust) == 1
