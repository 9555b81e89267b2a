"""The benchmark runs, and refuses to measure a server that answers wrongly. No figure is judged."""

import json
import lzma
import random
import struct
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from support import ROOT, daemon_path, require, require_program, wait_for

pytestmark = pytest.mark.plain_only

FIRST_KEY = "application:aaaaaaaa"
# The rows left out are further entries of the table of contests, and run no other code.
ROWS = ["unpipelined", "half-rate", "round-trip", "full", "secret-50k", "protocols", "link-bytes",
        "copy", "memory", "misses", "rebalancing", "scale", "state", "threads", "memcaslap"]


@pytest.fixture
def build():
    directory = Path(daemon_path()).parent
    require((directory / "tests/bench/load").exists(), "needs `make check-programs`")
    return directory


@pytest.fixture
def bench(cluster, build):
    for program in ("memcached", "memcaslap", "openssl", "redis-server"):
        require_program(program)
    return lambda *arguments: cluster.run(
        sys.executable, "-B", ROOT / "tests/bench/run.py", "--smoke", "--build", build, *arguments,
        timeout=300)


@pytest.fixture
def load(cluster, build):
    return lambda port, *plan: cluster.run(
        build / "tests/bench/load", f"port={port}", "keys=50", "requests=50", "connections=2",
        "depth=8", "pattern=sequential", *plan)


def counts(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def assert_rejected(done):
    assert done.returncode == 1
    assert f"wrong reply to get {FIRST_KEY}" in done.stderr


def test_each_kind_of_row_runs_and_a_repeated_row_replaces_only_itself(cluster, bench):
    def run(*rows):
        done = bench("--save", cluster.directory, *rows)
        assert done.returncode == 0, done.stderr
        return done.stdout, json.loads((cluster.directory / "performance.json").read_text())

    page = cluster.directory / "performance.md"
    page.write_text((ROOT / "docs/performance.md").read_text())
    table, first = run(*ROWS)
    assert list(first) == ROWS
    for outcome in first.values():
        assert outcome["findings"]
        for finding in outcome["findings"]:
            assert f"| {finding['work']} |" in table

    assert f"memcaslap | {first['memcaslap']['findings'][0]['value']:.2f} times" in page.read_text()
    assert "| Values of 256 kB" not in page.read_text()

    _, second = run("threads")
    assert [row for row in first if second[row] != first[row]] == ["threads"]
    chart = ElementTree.parse(cluster.directory / "performance.svg")
    assert {"twincached", "memcached", "Redis", "floor"} <= set(chart.getroot().itertext())


def test_a_trace_that_fits_misses_each_key_once_everywhere(cluster, bench):
    keys = random.Random(1).choices(range(2**32 - 50, 2**32), k=1000)
    (cluster.directory / "few.trace.xz").write_bytes(lzma.compress(struct.pack(">1000I", *keys)))
    done = bench("--traces", cluster.directory, "traces")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("0.0500 (50 items) against 0.0500 (50 items) at -m 2; "
                             "1.000 of LRU's, 1.000 of S3-FIFO's") == 2


def test_a_damaged_trace_fails_the_row(cluster, bench):
    (cluster.directory / "odd.trace").write_bytes(b"12345")
    done = bench("--traces", cluster.directory, "traces")
    assert done.returncode == 1
    assert "odd.trace is not a trace of 32-bit keys" in done.stderr


def test_an_incomplete_slave_fails_the_row(cluster, bench):
    daemon = cluster.directory / "small-slave"
    daemon.write_text('#!/bin/sh\ncase "$*" in *" -x "*) set -- "$@" -I 8k ;; esac\n'
                      f'exec "{daemon_path()}" "$@"\n')
    daemon.chmod(0o755)
    done = bench("--daemon", daemon, "large-gets")
    assert done.returncode == 1
    assert "large-gets: FAILED: the slave of" in done.stderr
    assert "|" not in done.stdout


FAULTS = {
    "last byte": lambda client, value: client.set(FIRST_KEY, value[:-1] + b"!"),
    "length": lambda client, value: client.set(FIRST_KEY, value + b"!"),
    "flags": lambda client, value: client.set(FIRST_KEY, value, flags=1),
    "another key's value": lambda client, value: client.set(FIRST_KEY, b"b" + value[1:]),
    "miss": lambda client, value: client.delete(FIRST_KEY),
}


@pytest.mark.parametrize("plan", ["protocol=text", "protocol=binary", "protocol=meta",
                                  "multi_get=1", "value_size=200000"])
def test_the_load_notices_a_wrong_reply(node, load, plan):
    port = node.address[1]
    assert counts(load(port, "sets=100", plan.replace("multi_get=1", "multi_get=0")))["hits"] == 0
    assert counts(load(port, "sets=0", plan))["hits"] == 50
    with node.connect() as client:
        value = client.get(FIRST_KEY)
        for spoil in FAULTS.values():
            spoil(client, value)
            assert_rejected(load(port, "sets=0", plan))


def test_the_load_notices_a_wrong_reply_from_redis(cluster, load):
    port = cluster.port()
    cluster.spawn(require_program("redis-server"), "--bind", "127.0.0.1", "--port", port,
                  "--save", "", cwd=cluster.directory)
    wait_for(lambda: load(port, "protocol=resp", "sets=100").returncode == 0, "Redis")
    assert counts(load(port, "protocol=resp", "sets=0"))["hits"] == 50
    cluster.run(require_program("redis-cli"), "-p", port, "SETRANGE", FIRST_KEY, 99, "!")
    assert_rejected(load(port, "protocol=resp", "sets=0"))


def test_the_load_gives_its_sets_the_ttl(node, load):
    counts(load(node.address[1], "sets=100", "ttl=3600"))
    with node.connect() as client:
        assert 3000 < int(client.meta("mg", FIRST_KEY, "t").flags["t"]) <= 3600


def test_the_load_keeps_below_its_rate(node, load):
    result = counts(load(node.address[1], "sets=100", "depth=1", "rate=500"))
    assert result["operations"] == 50
    assert result["seconds"] > 0.05


def test_look_aside_misses_each_key_once(node, load):
    result = counts(load(node.address[1], "look_aside=1", "sets=0", "connections=1", "requests=200",
                         "warm_up=20"))
    assert (result["misses"], result["hits"], result["operations"]) == (30, 150, 250)
