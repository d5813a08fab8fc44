import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from abrlab import InputError, RunError
from abrlab.cache import CacheLease, add_entry, cache_entries, cache_limit_bytes, cache_root, prune_cache
from abrlab.storage import fingerprint
from abrlab.testbed.cli.media import cache

BUILD = """
import os, signal, sys, time
from abrlab.cache import CacheLease

def build(folder):
    (folder / "half").write_text("1")
    if sys.argv[1] == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.3)
    (folder / "whole").write_text(str(os.getpid()))

lease = CacheLease("test", 24 * "a", build)
print((lease.folder / "whole").read_text(), flush=True)
sys.stdin.read()
"""
CHURN = """
import random, sys
from abrlab.cache import CacheLease

def build(folder):
    for name in "abc":
        (folder / name).write_text(name)

for key in random.Random(sys.argv[1]).choices("abc", k=100):
    lease = CacheLease("test", 24 * key, build)
    assert [(lease.folder / name).read_text() for name in "abc"] == list("abc")
    lease.release()
"""


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("ABRLAB_CACHE_LIMIT", "3.5 kB")
    return tmp_path / "cache"


def use(kind, name):
    """Each entry is 1 kB. The kernel's clock is too coarse to order quick uses, so the others are aged."""
    for entry in cache_entries():
        os.utime(entry.folder.with_name(f".{entry.folder.name}.lock"), (0, entry.used_at_s - 1))
    return CacheLease(kind, fingerprint(name), lambda draft: (draft / name).write_bytes(bytes(1000)))


def held(root):
    return "".join(sorted(file.name for file in root.glob("*/*/?")))


def start(script, argument):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", script, argument], **pipes)


def test_all_kinds_share_one_limit_and_the_least_recently_used_goes(root):
    for kind, name in [("media", "a"), ("planner", "b"), ("planner", "c"), ("media", "a"), ("media", "d")]:
        use(kind, name)
    assert held(root) == "acd"


def test_an_entry_in_use_stays_until_it_is_released(root):
    lease = use("media", "a")
    for name in "bcde":
        use("planner", name)
    assert held(root) == "ade"
    lease.release()
    use("planner", "f")
    assert held(root) == "def"


def test_processes_share_one_build_after_one_was_killed_in_it(root):
    with start(BUILD, "die") as killed:
        assert killed.wait() == -signal.SIGKILL
    assert not list(root.glob("test/a*"))
    with start(BUILD, "live") as first, start(BUILD, "live") as second:
        assert int(first.stdout.readline()) == int(second.stdout.readline())
        assert prune_cache(0) == []
        first.kill()
    assert len(prune_cache(0)) == 1
    assert not list(root.glob("*/*"))


def test_processes_that_prune_each_other_only_see_whole_entries(monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE_LIMIT", "0")
    with start(CHURN, "1") as first, start(CHURN, "2") as second, start(CHURN, "3") as third:
        assert [each.wait() for each in (first, second, third)] == [0, 0, 0]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
def test_a_full_disk_is_named_and_leaves_no_entry(root):
    with pytest.raises(RunError, match="No space left"):
        CacheLease("test", fingerprint(), lambda draft: Path("/dev/full").write_text("table"))
    assert not any(path.is_dir() for path in root.glob("*/*"))


def test_the_command_shows_the_cache_and_clears_only_what_abrlab_made(cli, root):
    lease = use("media", "a")
    use("planner", "b")
    mine = [root / "notes.txt", root / "media/holiday/clip.mp4", root / "media" / (24 * "f") / "photo.jpg"]
    linked = root / "media" / (24 * "e")
    for file in mine:
        file.parent.mkdir(exist_ok=True)
        file.write_text("mine")
    linked.symlink_to(root / "media/holiday")
    linked.with_name(f".{linked.name}.lock").touch()
    shown = json.loads(cli("cache", "--json").stdout)
    assert (shown["folder"], shown["limit_bytes"]) == (str(root), 3500)
    assert shown["kinds"]["planner"] == {"entries": 1, "bytes": 1000}
    assert "holds 1 kB, and its limit is 3.5 kB" in cli("cache", "--clear").stdout
    assert held(root) == "a"
    assert lease.folder.is_dir()
    assert all(file.exists() for file in mine)


def test_an_entry_of_the_first_release_counts(root):
    (root / "planner" / (24 * "0")).mkdir(parents=True)
    (root / "planner" / (24 * "0") / "z").write_bytes(bytes(3000))
    (root / "planner" / f".{24 * '0'}.lock").touch()
    use("media", "a")
    assert held(root) == "a"


@pytest.mark.parametrize(
    ("text", "size_bytes"), [("", 10**10), ("500MB", 5e8), ("2 GiB", 2**31), ("1.5g", 1.5e9), ("4096", 4096)]
)
def test_the_limit_as_people_write_it(monkeypatch, text, size_bytes):
    monkeypatch.setenv("ABRLAB_CACHE_LIMIT", text)
    assert cache_limit_bytes() == size_bytes


def test_a_bad_limit_is_named(monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE_LIMIT", "lots")
    with pytest.raises(InputError, match=r"ABRLAB_CACHE_LIMIT: 'lots' is not a size; write it like"):
        use("media", "a")


@pytest.mark.parametrize("add", [CacheLease, add_entry])
def test_what_a_killed_build_left_is_removed_by_the_next(add):
    key = "0" * 24
    killed = f"import os, abrlab.cache as c; c.{add.__name__}('small', '{key}', lambda _: os._exit(0))"
    subprocess.run([sys.executable, "-c", killed], check=True)
    assert list(cache_root().glob("small/*.part"))
    add("small", key, lambda draft: (draft / "body").write_bytes(b"abc"))
    assert not list(cache_root().glob("small/*.part"))
    assert [entry.size_bytes for entry in cache_entries()] == [3]


def test_a_damaged_entry_is_built_again_unless_it_is_in_use():
    def lease():
        def is_intact(folder):
            return (folder / "a").read_text() == "good"

        return CacheLease("test", 24 * "a", lambda draft: (draft / "a").write_text("good"), is_intact)

    first = lease()
    (first.folder / "a").write_text("bad")
    assert (lease().folder / "a").read_text() == "bad"
    first.release()
    assert (lease().folder / "a").read_text() == "good"


def test_clearing_works_where_an_open_file_cannot_be_deleted_as_on_windows(root, monkeypatch, capsys):
    unlink = Path.unlink

    def unlink_unless_open(path):
        if any(file.path == str(path) for file in psutil.Process().open_files()):
            raise PermissionError(32, "The file is being used by another process")
        unlink(path)

    monkeypatch.setattr("abrlab.cache._HAS_LOCKS", False)
    monkeypatch.setattr(Path, "unlink", unlink_unless_open)
    lease = use("media", "a")
    use("media", "b")
    use("planner", "c")
    cache(clear=True)
    assert "Freed 2 kB" in capsys.readouterr().out
    assert [entry.folder for entry in cache_entries()] == [lease.folder]
    assert held(root) == "a"
