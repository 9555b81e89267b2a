"""SIGHUP: what a running daemon takes from its files, and what it leaves."""

import os
import re
import shutil
import signal
import threading
from datetime import datetime, timezone

import pytest

from support import Opcode, wait_for, wait_paired
from support.certificates import connect_tls, is_served, tls_flags
from support.cluster import LOOPBACK
from support.links import (SECRET, ProxiedLink, drop_flag, each_mode, each_side, from_side, guard,
                           start_pair, wait_roles)
from support.releases import release_path
from support.workloads import Ledger, assert_converge, assert_holds, fill

NEW_SECRET = "the secret that replaces the other"
TIMED_LINE = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z) \S.*")


def configure(node, *words):
    """Replaces the node's configuration file, and gives it one if it has none."""
    path = node.log_path.with_suffix(".conf")
    if path not in node.command:
        node.command += ["--config", path]
    path.write_text(" ".join(map(str, words)) + "\n")
    return node


def reload(node):
    """Returns what the node has logged by the end of the reload."""
    before = len(node.log())
    node.send_signal(signal.SIGHUP)
    wait_for(lambda: re.search("reload: .*\n", node.log()[before:]), "the end of the reload")
    return node.log()[before:]


def logs_in(client, token):
    return client.set("auth", token) == b"STORED"


@pytest.fixture
def users(cluster):
    path = cluster.directory / "users"
    path.write_text("alice:one\n")
    return path


@pytest.mark.concurrent
def test_users_change_and_clients_stay_logged_in(cluster, users):
    node = configure(cluster.node(start=False), "-Y", users).start()
    assert logs_in(early := node.connect(), "alice one")
    users.write_text("bob:two\n")
    assert reload(node) == "reload: done\n"
    assert logs_in(node.connect(), "bob two") and not logs_in(node.connect(), "alice one")
    assert early.set("key", "value") == b"STORED"

    (other := cluster.directory / "other").write_text("carol:three\n")
    assert reload(configure(node, "-Y", other)) == "reload: done\n"
    assert logs_in(node.connect(), "carol three") and not logs_in(node.connect(), "bob two")


def test_the_password_file_of_sasl_is_read_again(cluster, users):
    def accepts(user, password):
        return node.connect_binary().call(
            Opcode.SASL_AUTH, "PLAIN", f"\0{user}\0{password}").status == 0

    (cluster.directory / "memcached.conf").write_text("mech_list: plain\n")
    node = cluster.node("-S", env={"SASL_CONF_PATH": str(cluster.directory),
                                   "MEMCACHED_SASL_PWDB": str(users)})
    assert accepts("alice", "one")
    users.write_text("bob:two\n")
    assert reload(node) == "reload: done\n"
    assert accepts("bob", "two") and not accepts("alice", "one")


@pytest.mark.concurrent
def test_the_certificate_changes_for_new_connections(cluster, keys):
    node = configure(cluster.node(start=False), *tls_flags(keys)).start()
    with connect_tls(node, keys) as early:
        configure(node, f"-Z -o ssl_chain_cert={keys}/renewed.crt,ssl_key={keys}/renewed.key")
        assert reload(node) == "reload: done\n"
        assert early.stats("settings")["ssl_key"] == f"{keys}/renewed.key"
        assert early.command("refresh_certs") == b"OK"
    assert is_served(node, keys, trusts="renewed") and not is_served(node, keys)


def test_verbosity_follows_the_file(cluster):
    node = configure(cluster.node(start=False)).start()
    for flags, level in (("-vv", 2), ("", 0)):
        assert "reload: done\n" in reload(configure(node, flags))
        assert node.stats("settings")["verbosity"] == level


def test_changes_that_need_a_restart_are_named_until_they_are_undone(cluster, users, keys):
    node = configure(cluster.node("-c", 50, start=False), "-m 16 -c 10 -F").start()
    configure(node, "-m 32 -c 20 -t 4 -v -W -o idle_timeout=9 -Y", users, *tls_flags(keys))
    for _ in range(2):
        assert reload(node) == ("reload: done; these changes need a restart: -m -Y -Z -F -W "
                                "-o idle_timeout -o ssl_chain_cert -o ssl_key\n")
    settings = node.stats("settings")
    assert [settings[name] for name in ("maxbytes", "verbosity", "auth_enabled_ascii")] == [
        16 << 20, 1, "no"]
    assert reload(configure(node, "-F -m 16")) == "reload: done\n"


@pytest.mark.parametrize("name, text, cause", [
    ("conf", "--treads 2", "line 2: --treads: unknown option"),
    ("conf", "--check", "line 2: this works only on the command line"),
    ("users", "carol", "line 2: expected USER:PASSWORD"),
    ("users", None, "cannot read -Y"),
    ("secret", None, "cannot read --peer-secret-file"),
    ("server.key", None, "cannot use ssl_key"),
])
def test_one_bad_file_changes_nothing(cluster, keys, users, name, text, cause):
    def install(certificate):
        for suffix in ("crt", "key"):
            shutil.copy(keys / f"{certificate}.{suffix}", cluster.directory / f"server.{suffix}")

    install("server")
    (secret := cluster.directory / "secret").write_text(SECRET)
    flags = ["-Y", users, "--peer-secret-file", secret, *tls_flags(cluster.directory)]
    node = drop_flag(cluster.node(peer_port=cluster.port(), start=False), "-v")
    configure(node, *flags).start()

    configure(node, *flags, "-vv", "-x", f"{LOOPBACK}:{cluster.port()}")
    users.write_text("bob:two\n")
    install("renewed")
    bad = node.command[-1] if name == "conf" else cluster.directory / name
    bad.write_text(bad.read_text() + text) if text else bad.unlink()
    said = reload(node)
    assert cause in said and said.endswith("reload: failed, and nothing has changed\n")
    with connect_tls(node, keys) as client:
        assert logs_in(client, "alice one")
        settings = client.stats("settings")
    assert (settings["verbosity"], settings["peer"]) == (0, "NULL")


def test_a_pipe_is_not_read_again(cluster):
    os.mkfifo(pipe := cluster.directory / "pipe")
    threading.Thread(target=pipe.write_text, args=("-v\n",), daemon=True).start()
    node = cluster.node("--config", pipe)
    assert "it is not a regular file" in reload(node)
    assert node.stats("settings")["verbosity"] == 1


def test_the_log_is_reopened_and_its_lines_begin_with_the_time(cluster):
    log, rotated, moved = (cluster.directory / name for name in ("log", "log.1", "moved"))
    node = cluster.node(peer_port=cluster.port(), start=False, env={"TZ": "Asia/Tokyo"})
    configure(node, "logfile", log).start()
    log.rename(rotated)
    configure(node, "--typo").send_signal(signal.SIGHUP)
    wait_for(lambda: log.exists() and "reload: failed" in log.read_text(), "a new log")
    configure(node, "logfile", moved).send_signal(signal.SIGHUP)
    wait_for(lambda: moved.exists() and "reload: done" in moved.read_text(), "the log to move")

    assert "replication: listen" in rotated.read_text() and "reload" not in rotated.read_text()
    for line in "".join(path.read_text() for path in (rotated, log, moved)).splitlines():
        age = datetime.now(timezone.utc) - datetime.fromisoformat(TIMED_LINE.fullmatch(line)[1])
        assert -1 < age.total_seconds() < 600


def test_a_log_that_cannot_be_reopened_stays_open(cluster):
    (folder := cluster.directory / "logs").mkdir()
    node = cluster.node("--logfile", folder / "log")
    log = folder.rename(cluster.directory / "gone") / "log"
    node.send_signal(signal.SIGHUP)
    wait_for(lambda: "reload: done" in log.read_text(), "the reload")
    assert "cannot open the log file" in log.read_text()


def secret_of(node):
    settings = node.stats("settings")
    return settings["peer_encrypted"], settings["peer_secret_pending"]


def wait_secret(pair, encrypted):
    expected = ("yes" if encrypted else "no", "no")
    wait_for(lambda: [secret_of(node) for node in pair] == [expected] * 2,
             lambda: f"{expected}, not {[secret_of(node) for node in pair]}")
    pair.wait_paired()


def reset(link):
    links = [node.replication()["links"] for node in link.pair]
    link.reset()
    wait_for(lambda: all(node.replication()["links"] > before
                         for node, before in zip(link.pair, links)), "a new link")
    link.pair.wait_paired()


@pytest.mark.concurrent
def test_a_node_gets_a_peer_and_then_another(cluster):
    first, second = (cluster.node(peer_port=cluster.port()) for _ in range(2))
    node = configure(cluster.node(peer_port=cluster.port(), start=False)).start()
    items = fill(node, "key", 100)
    assert "reload: done\n" in reload(configure(node, "-x", f"{LOOPBACK}:{first.peer_port}"))
    wait_paired(node, first)

    assert "reload: done\n" in reload(configure(node, "-x", f"{LOOPBACK}:{second.peer_port}"))
    assert node.stats("settings")["peer"] == f"{LOOPBACK}:{second.peer_port}"
    assert node.replication()["links"] == 1
    first.terminate()
    wait_paired(node, second)
    wait_for(lambda: second.stats()["curr_items"] == len(items), "the copy")


@pytest.mark.concurrent
@each_side
@pytest.mark.parametrize("old, new", [(None, SECRET), (SECRET, NEW_SECRET), (SECRET, None)],
                         ids=["added", "changed", "removed"])
@pytest.mark.parametrize("dials", ["both", "master", "slave"])
def test_the_secret_changes_under_load_and_resets(cluster, side, old, new, dials):
    link = ProxiedLink(cluster)
    pair = link.pair
    for node, role in zip(pair, pair._fields):
        configure(node if dials in ("both", role) else drop_flag(node, "-x", 1),
                  *guard(cluster, old))
    first, second = from_side(start_pair(pair), side)
    with Ledger(pair.master, "master") as one, Ledger(pair.slave, "slave") as other:
        assert "reload: done\n" in reload(configure(first, *guard(cluster, new)))
        wait_for(lambda: secret_of(first) == ("yes" if old else "no", "yes"), "a pending secret")
        for _ in range(2):
            reset(link)
            one.wait_progress(), other.wait_progress()
        reload(configure(second, *guard(cluster, new)))
        wait_secret(pair, encrypted=new is not None)
        reset(link)
        one.wait_progress(), other.wait_progress()
    pair.wait_equal()
    wait_roles(*pair)
    for node in pair:
        one.assert_kept_by(node), other.assert_kept_by(node)
        assert node.replication()["promotions"] == 0

    # The old secret no longer opens anything.
    second.terminate()
    configure(second, *guard(cluster, old)).start(wait=False)
    second.wait_log("replication: cannot pair" if "-x" in second.command else "replication: rejec")
    assert first.replication()["connected"] == 0


@each_mode
def test_both_nodes_may_reload_at_once(cluster, mode):
    pair = cluster.pair(*mode, start=False)
    start_pair(type(pair)(*map(configure, pair)))
    with Ledger(pair.slave, "count") as ledger:
        for number in range(4):
            links = pair.master.replication()["links"]
            flags = guard(cluster, f"{SECRET} {number}")
            for node in pair:
                configure(node, *flags).send_signal(signal.SIGHUP)
            wait_for(lambda: pair.master.replication()["links"] > links, "a new link")
            wait_secret(pair, encrypted=True)
    pair.wait_equal()
    wait_roles(*pair)
    ledger.assert_kept_by(pair.master)


@pytest.mark.parametrize("restarts_with", [SECRET, NEW_SECRET], ids=["old", "new"])
def test_the_peer_may_restart_in_the_middle_of_a_change(cluster, restarts_with):
    pair = cluster.pair(start=False)
    start_pair(type(pair)(*(configure(node, *guard(cluster, SECRET)) for node in pair)))
    items = fill(pair.master, "key", 100)
    for secret in ("a secret with a typing error", NEW_SECRET):
        reload(configure(pair.master, *guard(cluster, secret)))
    pair.slave.kill()
    configure(pair.slave, *guard(cluster, restarts_with)).start()
    assert_converge(pair, items)
    assert secret_of(pair.master) == ("yes", "yes" if restarts_with == SECRET else "no")


def test_a_change_of_secret_can_be_taken_back(cluster):
    pair = cluster.pair(start=False)
    start_pair(type(pair)(*(configure(node, *guard(cluster, SECRET)) for node in pair)))
    reload(configure(pair.master, *guard(cluster, NEW_SECRET)))
    wait_for(lambda: secret_of(pair.master) == ("yes", "yes"), "a pending secret")
    reload(configure(pair.master, *guard(cluster, SECRET)))
    wait_secret(pair, encrypted=True)
    assert pair.master.replication()["links"] == 1


@pytest.mark.parametrize("old", [None, SECRET], ids=["added", "changed"])
def test_a_peer_that_cannot_reload_takes_the_secret_by_a_restart(cluster, old):
    link = ProxiedLink(cluster)
    pair = link.pair
    pair.slave.command[0] = release_path("c986104")
    start_pair(type(pair)(*(configure(node, *guard(cluster, old)) for node in pair)))
    items = fill(pair.master, "key", 100)
    reload(configure(pair.master, *guard(cluster, NEW_SECRET)))
    reset(link)
    pair.slave.terminate()
    configure(pair.slave, *guard(cluster, NEW_SECRET)).start()
    wait_roles(*pair)
    assert_holds(pair.slave, items)
    assert secret_of(pair.master) == ("yes", "no")


def test_a_new_peer_waits_for_the_restart_that_a_new_port_needs(cluster):
    node = drop_flag(cluster.node(peer_port=cluster.port(), start=False), "-X", 1)
    configure(node, "-X", node.peer_port).start()
    configure(node, "-X", cluster.port(), "-x", LOOPBACK)
    assert reload(node).endswith("need a restart: -x -X\n")
    assert node.stats("settings")["peer"] == "NULL"


def test_a_node_with_no_link_drops_its_old_secret_at_once(cluster):
    node = configure(cluster.node(peer_port=cluster.port(), start=False)).start()
    reload(configure(node, *guard(cluster, SECRET)))
    cluster.node(peer=node, wait=False).wait_log("it has a peer secret and this node has none")
    wait_paired(node, cluster.node(*guard(cluster, SECRET), peer=node))


def test_the_secret_stays_while_the_clients_need_a_password(cluster, users):
    node = cluster.node(peer_port=cluster.port(), start=False)
    configure(node, "-Y", users, *guard(cluster, SECRET)).start()
    assert "need a restart: --peer-secret-file -Y\n" in reload(configure(node))
    cluster.node(peer=node, wait=False).wait_log("it has a peer secret and this node has none")


def test_a_quiet_log_names_the_peer_and_does_not_end_on_its_loss(cluster):
    master = drop_flag(cluster.node(peer_port=cluster.port(), start=False), "-v").start()
    slave = cluster.node(peer=master)
    wait_paired(master, slave)
    assert master.log() == ""
    slave.kill()
    wait_paired(master, slave.start())
    name, lines = f"{LOOPBACK}:{slave.peer_port}", master.log().splitlines()
    assert lines[0].startswith(f"replication: lost peer {name}: ")
    assert lines[-1] == f"replication: start (role=master, peer={name})"
    assert master.replication()["peer"] == name


def test_stats_settings_has_the_replication_options(cluster, node):
    flags = guard(cluster, SECRET)
    pair = cluster.pair(*flags, "--sync", "--peer-timeout", 12.5, "--replication-buffer", "1m",
                        "--removal-buffer", "64k")
    assert {
        "replication_enabled": "yes", "peer": f"{LOOPBACK}:{pair.slave.peer_port}",
        "peer_listen": f"{LOOPBACK}:{pair.master.peer_port}", "peer_timeout": "12.5",
        "peer_secret_file": str(flags[1]), "peer_encrypted": "yes", "sync": "yes",
        "replication_buffer": 1 << 20, "removal_buffer": 64 << 10,
    }.items() <= (settings := pair.master.stats("settings")).items()
    assert SECRET not in str(settings)
    assert {"replication_enabled": "no", "peer": "NULL", "peer_listen": "NULL",
            "peer_encrypted": "no"}.items() <= node.stats("settings").items()
