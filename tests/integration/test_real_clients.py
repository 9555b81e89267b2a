"""Debian's client libraries store through one node, lose the master, and read from the survivor.
The settings are those that docs/clients.md gives, with timeouts that allow for a loaded machine."""

import json
import os
import sys
from pathlib import Path

import pylibmc
import pymemcache
import pytest

from support import PATIENCE, require_program, wait_for

CLIENTS = Path(__file__).parent / "clients"
SPYMEMCACHED = "/usr/share/java/spymemcached.jar"
SUM = sum(range(20))  # of the values that each program in clients/ stores


@pytest.fixture
def pair(cluster):
    """With --sync, the master may die the moment that it has answered."""
    return cluster.pair("--sync")


def servers(pair, route):
    """What the client is given before and after the master dies."""
    if route == "both":
        return [",".join(node.endpoint for node in pair)] * 2
    return getattr(pair, route).endpoint, pair.slave.endpoint


def across_failover(cluster, pair, route, *command):
    """Runs a program of clients/, kills the master while it pauses, and returns its findings."""
    reading, writing = os.pipe()
    with open(reading) as its_input, open(writing, "w"):
        program = cluster.spawn(*command, *servers(pair, route), stdin=its_input)
        wait_for(lambda: "stored\n" in program.log() or not program.running, "the client to store")
        pair.master.kill()
    assert program.wait() == 0
    return json.loads(program.log().splitlines()[-1])


def php_request(cluster, handler, path, action, *settings):
    settings = (f"session.save_handler={handler}", f'session.save_path="{path}"',
                "display_errors=stderr", *settings)
    done = cluster.run(require_program("php"), *(f"-d{setting}" for setting in settings),
                       CLIENTS / "session.php", action)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.parametrize("route", ["master", "slave"])
@pytest.mark.parametrize("handler, scheme", [("memcached", ""), ("memcache", "tcp://")])
def test_php_session_at_default_settings(cluster, pair, handler, scheme, route):
    before, after = (scheme + server for server in servers(pair, route))
    assert php_request(cluster, handler, before, "ada") == {"user": "ada", "visits": 1}
    assert php_request(cluster, handler, before, "bob") == {"user": "ada", "visits": 2}
    pair.master.kill()
    assert php_request(cluster, handler, after, "bob") == {"user": "ada", "visits": 3}


def test_php_session_kept_alive_by_touch_alone(cluster, pair):
    php_request(cluster, "memcached", pair.master.endpoint, "ada", "session.gc_maxlifetime=500")
    php_request(cluster, "memcached", pair.master.endpoint, "peek", "session.gc_maxlifetime=5000")
    assert pair.master.stats()["touch_hits"] == 1
    pair.master.kill()
    reply = pair.slave.connect().meta("mg memc.sess.key.a1b2c3d4e5f6a7b8c9d0e1f2a3 t")
    assert 4000 < int(reply.flags["t"]) <= 5000


@pytest.mark.parametrize("route", ["master", "slave"])
def test_pymemcache(cluster, pair, route):
    first, second = (pymemcache.Client(node.address, timeout=PATIENCE)
                     for node in (getattr(pair, route), pair.slave))
    cluster.defer(first.close)
    cluster.defer(second.close)
    values = {f"key{number}": b"x" * 7**number for number in range(8)}
    first.set_many(values)  # with noreply, as by default
    first.set("visits", 40)
    assert first.incr("visits", 1) == 41
    _, token = first.gets("key0")
    pair.master.kill()
    assert second.get_many(values) == values
    assert second.incr("visits", 1) == 42
    assert [second.cas("key0", "new", token) for _ in range(2)] == [True, False]


@pytest.mark.parametrize("route", ["master", "slave"])
@pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])
def test_pylibmc(pair, binary, route):
    first, second = (pylibmc.Client([server], binary=binary, behaviors={"cas": True})
                     for server in servers(pair, route))
    values = {"text": "é", "list": [1, 2], "large": b"x" * 100_000, "visits": 41}
    assert first.set_multi(values) == []
    _, token = first.gets("text")
    pair.master.kill()
    assert second.get_multi(list(values)) == values
    assert second.incr("visits") == 42
    assert [second.cas("text", "new", token) for _ in range(2)] == [True, False]


@pytest.mark.parametrize("backend", ["PyMemcacheCache", "PyLibMCCache"])
def test_django(cluster, pair, backend):
    found = across_failover(cluster, pair, "master", sys.executable, CLIENTS / "django_site.py",
                            backend)
    assert found == {"sum": SUM, "visits": 42, "user": "ada"}


@pytest.mark.parametrize("route", ["master", "slave", "both"])
def test_dalli(cluster, pair, route):
    found = across_failover(cluster, pair, route, require_program("ruby"), CLIENTS / "dalli.rb")
    assert found == {"sum": SUM, "many": 20, "visits": 42, "swaps": [True, False]}


def test_rails(cluster, pair):
    found = across_failover(cluster, pair, "master", require_program("ruby"), CLIENTS / "rails.rb")
    assert found == {"sum": SUM, "visits": 2}


@pytest.mark.parametrize("protocol, route", [("TEXT", "master"), ("BINARY", "slave")])
def test_spymemcached(cluster, pair, protocol, route):
    found = across_failover(cluster, pair, route, require_program("java"), "-cp", SPYMEMCACHED,
                            "-XX:TieredStopAtLevel=1", CLIENTS / "Spy.java", protocol)
    assert found == {"sum": SUM, "visits": 42, "swaps": ["OK", "EXISTS"]}
