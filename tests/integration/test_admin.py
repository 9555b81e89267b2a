"""The commands and signals with which an operator looks into, adjusts and stops a daemon."""

import re
import signal
import time

import pytest

from support import wait_for

BAD_COMMANDS = [
    "cache_memlimit 7", "cache_memlimit 1000000001", "slabs reassign 1 1", "slabs reassign 1 2",
    "slabs reassign 1 200", "shutdown", "refresh_certs", "stats cachedump", "stats cachedump 1",
    "stats cachedump x 0", "stats cachedump 64 0", "stats detail maybe",
]


def lines_of(client, command, ending=b"END\r\n"):
    client.send(command + "\r\n")
    return client.read_until(ending).splitlines()[:-1]


def class_of(client, key):
    return int(re.search(rb"cls=(\d+)", client.command("me", key))[1])


def test_refusals_are_those_of_memcached(node, memcached):
    ours, theirs = node.connect(), memcached.connect()
    for command in BAD_COMMANDS:
        assert ours.command(command) == theirs.command(command), command


def test_metadump_describes_each_item(node):
    client = node.connect()
    client.set("user:1", "x", ttl=1000)
    token = client.gets("user:1").cas
    (line,) = lines_of(client, "lru_crawler metadump all")
    fields = dict(word.split("=") for word in line.decode().split())
    assert list(fields) == ["key", "exp", "la", "cas", "fetch", "cls", "size"]
    assert (fields["key"], fields["cas"], fields["fetch"]) == ("user%3A1", str(token), "yes")
    assert abs(int(fields["exp"]) - time.time() - 1000) < 60
    assert abs(int(fields["la"]) - time.time()) < 60


def test_dumps_list_every_key_once_and_keep_the_order_of_replies(node):
    client = node.connect()
    keys = sorted(b"key%d" % index for index in range(20000))
    client.set_many(dict.fromkeys(keys, "x"))
    client.send("lru_crawler metadump all\r\nlru_crawler mgdump all\r\nmn\r\n")
    assert sorted(re.findall(rb"key=(\S+) exp=-1 ", client.read_until(b"END\r\n"))) == keys
    assert sorted(re.findall(rb"mg (\S+)\r\n", client.read_until(b"EN\r\n"))) == keys
    assert client.read_line() == b"MN"


def test_dumps_of_one_class(node):
    client = node.connect()
    client.set_many({"a": "x", "b": "y", "c": "z", "long": "x" * 1000})
    small, large = class_of(client, "a"), class_of(client, "long")
    assert lines_of(client, f"lru_crawler mgdump {large}", b"EN\r\n") == [b"mg long"]
    assert len(lines_of(client, f"lru_crawler metadump {small}")) == 3
    assert lines_of(client, f"stats cachedump {large} 0") == [b"ITEM long [1000 b; 0 s]"]
    assert len(lines_of(client, f"stats cachedump {small} 2")) == 2


def test_a_key_cannot_break_the_lines_of_a_dump(node):
    node.connect_binary().set(b"a\r\nEND\r\n", "x")
    client = node.connect()
    (line,) = lines_of(client, "lru_crawler metadump all")
    assert line.startswith(b"key=a%0D%0AEND%0D%0A ")
    assert lines_of(client, "lru_crawler mgdump all", b"EN\r\n") == [b"mg YQ0KRU5EDQo= b"]
    number = re.search(r"cls=(\d+)", line.decode())[1]
    assert lines_of(client, f"stats cachedump {number} 0") == [
        rb"ITEM a\x0d\x0aEND\x0d\x0a [1 b; 0 s]"]


def test_dumping_can_be_disabled(cluster):
    client = cluster.node("--disable-dumping").connect()
    assert client.command("lru_crawler metadump all") == b"ERROR metadump not allowed"
    assert client.command("lru_crawler mgdump all") == b"ERROR key dump not allowed"
    assert client.command("stats cachedump 1 0") == b"CLIENT_ERROR stats cachedump not allowed"


def test_verbosity_logs_requests_with_escaped_keys_and_no_values(node):
    client = node.connect()
    client.set("unlogged", "x")
    assert client.command("verbosity 2") == b"OK"
    assert client.stats("settings")["verbosity"] == 2
    node.connect_binary().set(b"two\nlines\x1b", "confidential")
    client.get("absent")
    node.wait_log("get absent: not found")
    assert r"set two\x0alines\x1b" in node.log()
    assert "unlogged" not in node.log() and "confidential" not in node.log()


def test_one_v_stays_quiet_under_load(cluster):
    node = cluster.node("-v")
    node.stats()
    before = node.log()
    for _ in range(10):
        with node.connect() as client:
            client.set("a", "x")
            client.command("nonsense")
    assert node.log() == before


def test_shutdown_command(cluster):
    node = cluster.node("-A")
    client = node.connect()
    assert client.command("shutdown sideways") == b"CLIENT_ERROR invalid shutdown mode"
    client.send("set a 0 0 1\r\nx\r\nshutdown graceful\r\n")
    assert client.read_to_end() == b"STORED\r\n"
    assert node.wait() == 0


@pytest.mark.concurrent
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_stop_is_clean_whatever_clients_are_doing(node, number):
    idle, partial, receiving = (node.connect() for _ in range(3))
    partial.send("get unfini")
    receiving.send("set a 0 0 100000\r\nxx")
    wait_for(lambda: {"conn_waiting", "conn_nread"} <= set(idle.stats("conns").values()))
    assert node.terminate(number) == 0
    assert [client.read_to_end() for client in (idle, partial, receiving)] == [b""] * 3


def test_a_client_that_never_reads_cannot_hold_up_a_stop(node):
    client = node.connect()
    client.set("large", "x" * 1_000_000)
    client.send("get" + " large" * 500 + "\r\n")
    wait_for(lambda: "conn_mwrite" in node.stats("conns").values())
    assert node.terminate() == 0


def test_a_hangup_closes_no_connection(node):
    client = node.connect()
    node.send_signal(signal.SIGHUP)
    assert client.set("a", "x") == b"STORED"
