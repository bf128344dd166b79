import errno
import fcntl
import multiprocessing
import os
import signal
import time

import pytest

from ctrecon.io import cache

FORKED = multiprocessing.get_context("fork")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("CTRECON_CACHE", str(tmp_path / "not" / "yet"))
    return tmp_path / "not" / "yet"


def never():
    raise AssertionError("it was made again")


def test_an_entry_is_made_once_in_a_folder_that_was_missing(home, caplog):
    assert cache.kept("a", lambda: b"content") == cache.kept("a", never) == b"content"
    assert [path.name for path in home.iterdir()] == ["a"]
    assert not caplog.messages


def test_every_cut_and_every_flipped_bit_is_noticed_and_healed(home, caplog):
    cache.write("a", b"content")
    cache.write("b", b"another")
    whole = (home / "a").read_bytes()
    cut = [whole[:length] for length in range(len(whole))]
    flipped = [(int.from_bytes(whole) ^ 1 << bit).to_bytes(len(whole)) for bit in range(8 * len(whole))]
    for damaged in (*cut, *flipped, whole + b"\0", (home / "b").read_bytes()):
        (home / "a").write_bytes(damaged)
        assert cache.read("a") is None
    assert cache.kept("a", lambda: b"content") == cache.kept("a", never) == b"content"
    assert ["damaged" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("obstacle", ["a file", "a file above", "a folder for an entry", "no home"])
def test_a_cache_that_cannot_be_used_costs_one_line(obstacle, home, caplog, monkeypatch):
    if obstacle == "no home":
        monkeypatch.setattr(cache, "folder", lambda: None)
    elif obstacle == "a folder for an entry":
        (home / "a").mkdir(parents=True)
    else:
        blocked = home if obstacle == "a file" else home.parent
        blocked.parent.mkdir(exist_ok=True)
        blocked.write_text("the user's")
    assert [cache.kept(name, name.encode) for name in "aba"] == [b"a", b"b", b"a"]
    (message,) = caplog.messages
    assert "cannot be written" in message
    assert "CTRECON_CACHE" in message


def test_many_processes_make_each_entry_once(home, tmp_path):
    start = FORKED.Barrier(8)

    def make(name):
        with (tmp_path / "made").open("a") as made:
            made.write(name)
        time.sleep(0.1)
        return name.encode() * 100_000

    def rank():
        start.wait()
        assert all(cache.kept(name, lambda name=name: make(name)) == name.encode() * 100_000 for name in "abc")

    ranks = [FORKED.Process(target=rank) for _ in range(8)]
    for step in ("start", "join"):
        for process in ranks:
            getattr(process, step)()
    assert [process.exitcode for process in ranks] == [0] * 8
    assert (tmp_path / "made").read_text() == "abc"
    assert sorted(path.name for path in home.iterdir()) == ["a", "b", "c"]


@pytest.fixture
def maker():
    """A process that is stuck while it makes the entry "a"."""
    begun = FORKED.Event()
    process = FORKED.Process(target=cache.kept, args=("a", lambda: begun.set() or signal.pause()))
    process.start()
    assert begun.wait(120)
    yield process
    process.kill()
    process.join()


def test_a_killed_maker_leaves_nothing_in_the_way(home, maker):
    with pytest.raises(cache.Busy):
        cache.kept("a", never, wait=False)
    maker.kill()
    maker.join()
    for name in (".partial-old", ".partial-in-use"):
        (home / name).write_bytes(b"half")
    os.utime(home / ".partial-old", (0, 0))
    assert cache.kept("a", lambda: b"content", wait=False) == b"content"
    assert sorted(path.name for path in home.iterdir()) == [".partial-in-use", "a"]


def test_a_stuck_maker_is_not_awaited_for_ever(maker, monkeypatch):
    monkeypatch.setattr(cache, "PATIENCE_SECONDS", 0.05)
    assert cache.kept("a", lambda: b"content") == b"content"
    assert maker.is_alive()


def test_a_disk_with_no_locks_still_serves(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert cache.kept("a", lambda: b"content", wait=False) == cache.kept("a", never) == b"content"
