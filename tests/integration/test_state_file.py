"""-e on one node: what outlives a restart, and what a bad file or a bad disk does."""

import os
import re
import resource
import signal
import socket
import stat
import subprocess

import pytest

from support import PATIENCE, require, wait_for
from support.clocks import WallClock
from support.workloads import assert_holds, fill, present, read

HOUR = 3600


@pytest.fixture
def path(cluster):
    return cluster.directory / "state"


@pytest.fixture
def node(cluster, path):
    return cluster.node("-e", path)


def restart(node, *flags):
    node.terminate()
    node.command += flags
    return node.start()


def logged_number(node, pattern):
    return int(re.search(pattern.replace("N", r"(\d+)"), node.log(this_run=True))[1])


def assert_fails(node, cause):
    assert node.launch().wait() != 0
    assert cause in node.log(this_run=True)


def ttl_of(node, key):
    return int(node.connect().meta("mg", key, "t").flags["t"])


@pytest.mark.parametrize("replication", [False, True], ids=["-X 0", "no peer"])
def test_a_restart_keeps_values_flags_expiry_and_tokens(cluster, path, replication):
    node = cluster.node("-e", path, "-I", "4m", peer_port=cluster.port() if replication else 0)
    client = node.connect()
    client.set("flushed", "x")
    assert client.command("flush_all") == b"OK"
    items = (fill(node, "small", 20_000) | fill(node, "middle", 30, 16_500)
             | fill(node, "large", 3, 3_000_000) | {"flushed": None, "deleted": None})
    client.set("deleted", "x")
    client.delete("deleted")
    client.set("session", "", flags=0xFFFFFFFF, ttl=HOUR)
    client.touch("small:1", HOUR)
    client.meta("md", "small:2", "I")
    before, digest = client.gets_many([*items, "session"]), node.digest()

    client = restart(node).connect()
    assert node.digest() == digest
    assert client.gets_many([*items, "session"]) == before
    assert_holds(node, items)
    assert HOUR - PATIENCE < ttl_of(node, "session") <= HOUR
    assert logged_number(node, "loaded N items") == digest["items"]
    assert f"saved {digest['items']} items" in node.log()
    assert client.cas("session", "new", before["session"].cas) == b"STORED"
    assert client.gets("session").cas > max(item.cas for item in before.values())


@pytest.mark.plain_only
def test_time_spent_stopped_counts_against_ttls_and_a_delayed_flush(node):
    client = node.connect()
    client.set("short", "x", ttl=HOUR // 2)
    client.set("long", "x", ttl=4 * HOUR)
    assert client.command("flush_all", 2 * HOUR) == b"OK"
    node.terminate()
    WallClock(node, HOUR)
    assert present(node.start(), ["short", "long"]) == {"long"}
    assert node.stats()["curr_items"] == 1
    assert 3 * HOUR - PATIENCE < ttl_of(node, "long") <= 3 * HOUR
    node.terminate()
    WallClock(node, 3 * HOUR)
    assert not present(node.start(), ["long"])


@pytest.mark.plain_only
def test_a_clock_that_went_back_is_named_and_lengthens_no_ttl(node):
    client = node.connect()
    client.set("session", "x", ttl=HOUR)
    token = client.gets("session").cas
    node.terminate()
    WallClock(node, -5 * HOUR)
    client = node.start().connect()
    assert "the clock has gone back" in node.log(this_run=True)
    assert HOUR - PATIENCE < ttl_of(node, "session") <= HOUR
    client.set("absolute", "x", ttl=client.stats()["time"] + HOUR)
    assert HOUR - PATIENCE < ttl_of(node, "absolute") <= HOUR + 1
    assert client.gets("absolute").cas > token


def test_a_loaded_file_is_not_loaded_again_after_a_crash(node, path):
    items = fill(node, "key", 100)
    assert_holds(restart(node), items)
    assert not path.exists()
    node.kill()
    assert node.start().stats()["curr_items"] == 0


def test_only_the_owner_can_read_it_and_a_leftover_is_replaced(cluster, path):
    leftover = path.with_suffix(".tmp")
    leftover.write_bytes(b"twincached state 1\n" + bytes(1 << 20))
    leftover.chmod(0o666)
    node = cluster.node("-e", path, umask=0)
    node.terminate()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert path.stat().st_size < 1000
    assert not leftover.exists()


def test_a_torn_or_damaged_file_is_named_and_none_of_it_is_served(node, path):
    fill(node, "small", 10_000)
    fill(node, "large", 2, 900_000)
    node.terminate()
    whole = path.read_bytes()

    def flipped(at):
        return whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1:]

    first, size = whole.index(b"\n") + 1, 16 + (256 << 10)
    without_a_block = whole[:first + size] + whole[first + 2 * size:]
    for cause, contents in [
            *(("it is torn", whole[:end]) for end in (0, 5, 40, first + size, len(whole) - 1)),
            *(("it is damaged", flipped(at)) for at in (first + 7, 60, 10**6, len(whole) - 1)),
            ("it is damaged", without_a_block)]:
        path.write_bytes(contents)
        assert node.start().stats()["curr_items"] == 0
        assert cause in node.log(this_run=True)
        node.kill()


@pytest.mark.parametrize("name, contents, cause", [
    ("state", b"root:x:0:0\n", "not a state file of twincached"),
    ("state", bytes(1 << 20), "not a state file of twincached"),
    ("state", b"twincached state 2\nfrom the future", "a newer release"),
    ("state.tmp", b"someone's notes", "not a state file of twincached"),
], ids=["text", "zeros", "newer", "temporary"])
def test_a_foreign_or_newer_file_stops_the_start_and_is_left_alone(cluster, path, name, contents,
                                                                   cause):
    theirs = cluster.directory / name
    theirs.write_bytes(contents)
    assert_fails(cluster.node("-e", path, start=False), cause)
    assert theirs.read_bytes() == contents
    assert list(cluster.directory.glob("state*")) == [theirs]


def test_a_path_that_cannot_hold_the_file_stops_the_start(cluster, path):
    os.mkfifo(cluster.directory / "pipe")
    (cluster.directory / "folder").mkdir()
    path.symlink_to(cluster.directory / "target")
    for name, cause in [("pipe", "not a regular file"), ("folder", "not a regular file"),
                        ("state", "symbolic link"), ("missing/state", "No such file")]:
        assert_fails(cluster.node("-e", cluster.directory / name, start=False), cause)
    assert path.is_symlink() and not path.exists()


@pytest.mark.root
def test_another_users_file_is_not_loaded(node, path):
    node.terminate()
    os.chown(path, 12345, -1)
    assert_fails(node, "belongs to another user")
    assert path.exists()


def test_a_foreign_file_that_appears_during_the_run_is_left_alone(node, path):
    path.write_text("someone's notes")
    node.send_signal(signal.SIGTERM)
    assert node.wait() != 0
    assert "not a state file of twincached" in node.log()
    assert path.read_text() == "someone's notes"


def test_the_save_survives_the_removal_of_the_temporary_file(node, path):
    items = fill(node, "key", 100)
    path.with_suffix(".tmp").unlink()
    assert_holds(restart(node), items)


def test_two_daemons_cannot_share_a_file(cluster, node, path):
    items = fill(node, "key", 100)
    assert_fails(cluster.node("-e", path, start=False), "another twincached is using it")
    assert_holds(restart(node), items)


def test_a_start_that_fails_leaves_the_file(node):
    items = fill(node, "key", 100)
    node.terminate()
    with socket.create_server(node.address):
        assert_fails(node, "in use")
    assert_holds(node.start(), items)


def assert_cannot_save(node, directory, cause):
    fill(node, "key", 20_000)
    node.send_signal(signal.SIGTERM)
    assert node.wait() != 0
    assert re.search(f"cannot save the state file .*: {cause}", node.log())
    assert not list(directory.glob("state*"))
    assert node.start().stats()["curr_items"] == 0


@pytest.mark.root
def test_a_full_disk_is_named_and_leaves_no_file(cluster):
    disk = cluster.directory / "disk"
    disk.mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", disk])
    require(mounted.returncode == 0, "needs to mount a tmpfs")
    cluster.defer(subprocess.check_call, ["umount", disk])
    assert_cannot_save(cluster.node("-e", disk / "state"), disk, "No space left on device")


def test_a_limit_on_file_size_is_named_and_leaves_no_file(cluster, node):
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
    assert_cannot_save(node, cluster.directory, "File too large")


@pytest.mark.parametrize("flags", [(), ("-M",)], ids=["evicting", "-M"])
def test_a_smaller_memory_limit_is_named_and_counts_as_evictions(node, flags):
    items = fill(node, "small", 20_000, 500) | fill(node, "large", 20, 200_000)
    stats = restart(node, "-m", 4, *flags).stats()
    kept = read(node, items)
    assert kept.items() <= items.items()
    assert sum(map(len, kept.values())) > 2 << 20
    assert logged_number(node, "evicted N items that do not fit in -m") == len(items) - len(kept)
    assert stats["evictions"] == len(items) - len(kept)


def test_a_smaller_item_size_is_named_and_drops_only_larger_items(node):
    small = fill(node, "small", 1000)
    large = fill(node, "middle", 5, 5000) | fill(node, "large", 5, 900_000)
    assert_holds(restart(node, "-I", "2k"), small | dict.fromkeys(large))
    assert logged_number(node, "dropped N items that are larger than -I") == len(large)
    assert "do not fit" not in node.log(this_run=True)


def test_a_loaded_file_takes_the_place_of_an_import(cluster, memcached, path):
    items = fill(memcached, "key", 100)
    node = cluster.node("-e", path, "--import", memcached.endpoint)
    assert node.connect().delete("key:0") == b"DELETED"
    assert_holds(restart(node), items | {"key:0": None})


def test_a_stop_before_the_load_has_ended_leaves_the_file(cluster, node, path):
    items = fill(node, "key", 100)
    node.terminate()
    saved = path.read_bytes()

    def stop_at_once():
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        os.kill(os.getpid(), signal.SIGTERM)

    assert cluster.node("-e", path, wait=False, preexec_fn=stop_at_once).wait() == 0
    assert path.read_bytes() == saved
    assert_holds(node.start(), items)


def test_systemd_hears_of_the_load_and_the_save(cluster, node):
    node.terminate()
    node.env = {"NOTIFY_SOCKET": str(cluster.directory / "notify")}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(node.env["NOTIFY_SOCKET"])
        systemd.settimeout(PATIENCE)
        node.start()
        assert re.fullmatch(r"STATUS=loading .*% done\nEXTEND_TIMEOUT_USEC=\d+",
                            systemd.recv(4096).decode())
        wait_for(lambda: systemd.recv(4096).startswith(b"READY=1"))
        node.terminate()
        wait_for(lambda: re.fullmatch(r"STATUS=saving .*% done\nEXTEND_TIMEOUT_USEC=\d+",
                                      systemd.recv(4096).decode()))


@pytest.mark.plain_only
def test_a_long_save_and_a_long_load_log_their_progress(node):
    fill(node, "key", 20_000)
    node.terminate()
    # Every reading of a clock is now 0.1 s after the last.
    WallClock(node, 0)
    node.env = {"LD_PRELOAD": node.env["LD_PRELOAD"], "FAKETIME": "+0 i0.1"}
    node.start().terminate()
    for verb in ("loading", "saving"):
        assert re.search(rf"{verb}, [1-9]\d*% done", node.log(this_run=True))


@pytest.mark.plain_only
def test_saving_and_loading_a_huge_value_takes_no_second_copy(cluster, path):
    node = cluster.node("-e", path, "-m", 128, "-I", "60m")
    items = fill(node, "huge", 1, 50 << 20)
    node.send_signal(signal.SIGTERM)
    peak = 0
    while node.running:
        try:
            peak = node.resident_bytes(peak=True)
        except (TypeError, OSError):  # it has just ended
            break
    assert node.wait() == 0
    assert max(peak, node.start().resident_bytes(peak=True)) < 75 << 20
    assert_holds(node, items)
