"""A directory's own ways to fail: a network file system, damage, and a disk that cannot take a study."""

import errno
import json
import os
import shutil
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import fbmco as fb
from fbmco.errors import StorageError
from fbmco.storage import directory
from tests.problems import SQUARE
from tests.storage.faulty_nfs import faulty_nfs

POINT = {"a": 0.25, "b": 0.5}


@pytest.fixture
def loop(tmp_path, monkeypatch):
    """A study with the values 0 to 4, in entries 2 to 6."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(directory, "_GRACE", 0.1)
    made = fb.BOLoop(SQUARE, storage="studies/one/")
    for value in range(5):
        made.tell(POINT, value)
    return made


def entry(number, folder="transactions"):
    return Path(f"studies/one/{folder}/{number:010d}.json")


def values():
    return [trial.value for trial in fb.BOLoop.open("studies/one").trials]


def files():
    return {path: path.read_bytes() for path in Path("studies").rglob("*") if path.is_file()}


def test_a_trailing_slash_or_a_folder_that_exists_means_a_directory_but_a_file_wins(loop):
    assert values() == [0, 1, 2, 3, 4]
    assert loop.trials[0].directory.parent == Path("studies/one/trials").absolute()
    fb.BOLoop(SQUARE, storage="file").tell(POINT, 7)
    assert fb.BOLoop.open("file/").result().value == 7
    with pytest.raises(StorageError, match="There is no study"):
        fb.BOLoop.open("other/")
    assert not os.path.exists("other")


def test_stale_names_and_links_that_lie_lose_and_double_nothing(loop, monkeypatch):
    monkeypatch.setattr(directory, "_GRACE", 5)
    with faulty_nfs(seed=0, rate=0.4) as faults:
        for value in range(5, 100):
            (loop if value % 3 else fb.BOLoop.open("studies/one")).tell(POINT, value)
    assert values() == list(range(100))
    assert faults.keys() >= {"link made, but failed", "link lost", "stale no such file"}
    assert not list(Path("studies").rglob("*.tmp"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: entry(4).unlink(), "gap.*0000000004.json is missing"),
        (lambda: [entry(n).unlink() for n in (1, 2, 3)], "gap.*0000000001.json is missing"),
        (lambda: entry(6).write_bytes(entry(6).read_bytes()[:50]), "0000000006.json is cut short"),
        (lambda: entry(3).write_bytes(b""), "0000000003.json is cut short"),
        (lambda: entry(3).write_text("[]"), "was edited"),
        (lambda: entry(3).write_text(entry(3).read_text().replace('"params"', '"x"')), "was edited"),
        (lambda: entry(3).write_text(entry(3).read_text().replace('"number": 1', '"number": 9')), "was edited"),
        (lambda: shutil.copy(entry(3), entry(7)), "from another copy"),
        (lambda: entry(6).write_text(entry(6).read_text().replace('"format": 5', '"format": 99')), "Upgrade fbmco"),
    ],
)
def test_damage_is_named_and_left_as_it_is(loop, damage, message):
    damage()
    before = files()
    with pytest.raises(StorageError, match=message):
        fb.BOLoop(SQUARE, storage="studies/one/").tell(POINT, 9)
    assert files() == before


def test_an_open_study_does_not_write_into_a_gap(loop):
    other = fb.BOLoop.open("studies/one")
    other.tell(POINT, 5), other.tell(POINT, 6)
    entry(7).unlink()
    with pytest.raises(StorageError, match="gap"):
        loop.tell(POINT, 7)
    assert not entry(7).exists()


def test_a_study_that_is_replaced_while_open_is_not_written_to(loop):
    shutil.rmtree("studies/one")
    new = fb.BOLoop(SQUARE, storage="studies/one/")
    for _ in range(6):
        new.tell(POINT, 1)
    with pytest.raises(StorageError, match="replaced"):
        loop.tell(POINT, 2)
    assert values() == [1] * 6


def test_an_entry_that_an_editor_has_saved_reads_the_same(loop):
    text = json.dumps(json.loads(entry(6).read_text()), indent=4, sort_keys=True)
    entry(6).write_text(text, encoding="utf-8-sig", newline="\r\n")
    fb.BOLoop.open("studies/one").tell(POINT, 5)
    assert values() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("call", "code", "message"),
    [("link", errno.EPERM, "no hard links"), ("fsync", errno.ENOSPC, "disk is full"), ("link", errno.EDQUOT, "quota")],
)
def test_a_write_that_fails_names_the_cause_and_changes_nothing(loop, monkeypatch, call, code, message):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    trial, before = loop.ask(), files()
    with monkeypatch.context() as patch:
        patch.setattr(os, call, fail)
        with pytest.raises(StorageError, match=message):
            loop.tell(trial, 5)
    assert (files(), trial.state) == (before, "pending")
    loop.tell(trial, 5)
    assert values()[-1] == 5


def test_snapshots_stand_in_for_entries_and_are_made_again_if_damaged(loop, monkeypatch):
    monkeypatch.setattr(directory, "SNAPSHOT_EVERY", 4)
    loop.correct(0, 9)
    loop.tell(POINT, 5)
    assert [path.name for path in Path("studies/one/snapshots").iterdir()] == [entry(8).name]
    whole = entry(8, "snapshots").read_bytes()
    entry(8, "snapshots").write_bytes(whole[:100])
    assert values() == [9, 1, 2, 3, 4, 5]
    assert entry(8, "snapshots").read_bytes() == whole
    entry(2).write_text(""), entry(6).write_text("")
    assert values() == [9, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE])
@pytest.mark.parametrize(
    "call", ["os.link", "os.listdir", "os.fsync", "os.mkdir", "os.open", "os.stat", "builtins.open"]
)
def test_a_temporary_fault_in_any_call_is_waited_out(tmp_path, monkeypatch, call, code):
    module, name = call.split(".")
    real, seen = getattr(sys.modules[module], name), set()

    def faulty(*arguments, **options):
        caller = sys._getframe(1)
        if (caller.f_code, caller.f_lineno) in seen or not (name == "fsync" or str(tmp_path) in str(arguments)):
            return real(*arguments, **options)
        seen.add((caller.f_code, caller.f_lineno))
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(call, faulty)
        result = fb.minimize(lambda p: fb.current_trial().directory and p["a"], SQUARE, 2, storage=f"{tmp_path}/s/")
    assert [trial.state for trial in fb.BOLoop.open(tmp_path / "s").trials] == ["done"] * result.nfev == ["done"] * 2
    assert seen


def test_what_ask_returns_is_on_disk(loop, monkeypatch):
    flushed = []
    monkeypatch.setattr(
        directory, "flush", lambda descriptor: flushed.append(stat.S_ISDIR(os.fstat(descriptor).st_mode))
    )
    loop.ask()
    assert flushed == [False, True]


def test_macos_is_asked_for_a_full_flush(monkeypatch):
    calls = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda *each: calls.append(each)))
    directory.flush(7)
    assert calls == [(7, 51)]


def test_files_take_the_folders_permissions_whatever_the_umask(tmp_path):
    def objective(params):
        assert fb.current_trial().directory
        modes.update((path.is_dir(), stat.S_IMODE(path.stat().st_mode) & 0o755) for path in tmp_path.rglob("*"))
        return 1.0

    tmp_path.chmod(0o770)
    modes, umask = set(), os.umask(0o077)
    try:
        fb.minimize(objective, SQUARE, 1, storage=tmp_path)
    finally:
        os.umask(umask)
    assert modes == {(True, 0o750), (False, 0o640)}
