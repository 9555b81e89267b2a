"""Debian's memcached, a master and a slave give the same replies to the same random commands.

DIFFERENTIAL_SEEDS=20 runs that many scripts for each protocol and node, instead of one.
"""

import os
import re

import pytest

from support import Opcode, binary_request, require_program
from support.scripts import (BINARY_KEYS, BINARY_TOKEN, KEYS, TOKEN, TTL_STEP, BinaryScript,
                             MetaScript, TextScript)

SEEDS = range(int(os.environ.get("DIFFERENTIAL_SEEDS", "1")))
STEPS = 4000
PIPELINE_DEPTH = 12
ROLES = ["master", "slave"]
END_OPAQUE = 2**32 - 1


def mask_flag(match):
    letter, number = match[1], int(match[2])
    if letter == b"t":
        # memcached reports the TTL of an item that has just expired as a wrapped number.
        return b" t%d" % (0 if number > 2**31 else round(number / TTL_STEP))
    return b" c%d" % bool(number) if letter == b"c" else b" l"


def mask(line):
    """Leaves out what must differ: the numbers of CAS tokens, and the passing of seconds."""
    if line.startswith((b"HD ", b"VA ")):
        return re.sub(rb" ([ctl])(\d+)(?= |\r)", mask_flag, line)
    return re.sub(rb"^(VALUE [^ ]+ \d+ \d+) [1-9]\d*\r$", rb"\1 token\r", line)


class TextSide:
    """One server, as the text and meta scripts see it."""

    def __init__(self, node):
        self.client = node.connect()

    def token(self, step):
        found = re.search(rb" cas=(\d+)", self.client.command("me", step.token_key))
        return int(found[1]) + step.token_offset if found else 1

    def run(self, steps):
        request = b"".join(step.request for step in steps)
        if steps[0].token_key:
            request = request.replace(TOKEN, b"%020d" % self.token(steps[0]))
        # The blank line is there to be swallowed by a wrong byte count.
        self.client.send(request + b" " * 20 + b"\r\nmg end Oend\r\n")
        return [mask(line) for line in self.client.read_until(b"EN Oend\r\n").split(b"\n")]


class BinarySide:
    def __init__(self, node):
        self.client = node.connect_binary()

    def token(self, step):
        found = self.client.get(step.token_key).cas
        return found + step.token_offset if found else 1

    def run(self, steps):
        request = b"".join(step.request for step in steps)
        if steps[0].token_key:
            request = request.replace(BINARY_TOKEN, self.token(steps[0]).to_bytes(8, "big"))
        self.client.send(request + binary_request(Opcode.NOOP, opaque=END_OPAQUE))
        replies = []
        while (reply := self.client.read_reply()).opaque != END_OPAQUE:
            replies.append(reply._replace(cas=bool(reply.cas)))
        return replies


def pipelines(steps):
    """A large step starts its pipeline, so that sending never waits for replies to be read."""
    batch = []
    for step in steps:
        large = len(step.request) > 1000
        if batch and (step.leads or large or len(batch) == PIPELINE_DEPTH):
            yield batch
            batch = []
        batch.append(step)
    yield batch


def contents(node):
    """The value, flags, TTL and recache state of the scripts' items."""
    binary, meta = node.connect_binary(), node.connect()
    keys = KEYS + BINARY_KEYS
    items = [binary.get(key)._replace(cas=0) for key in keys]
    return items, [mask(meta.command("mg", key, "t s") + b"\r") for key in KEYS]


@pytest.fixture
def reference(cluster):
    # Its background threads hold items for a moment, which changes how it rewrites a counter.
    made = cluster.memcached("-o", "no_lru_maintainer,no_lru_crawler")
    made.connect().set_many({"one": 1, "two": 2})  # so that a token less one is never 0
    return made


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("script, side", [
    pytest.param(TextScript, TextSide, id="text"),
    pytest.param(MetaScript, TextSide, id="meta"),
    pytest.param(BinaryScript, BinarySide, id="binary")])
def test_random_commands_get_memcacheds_replies(reference, pair, script, side, role, seed):
    theirs, ours = side(reference), side(getattr(pair, role))
    for steps in pipelines(script(seed, on_slave=role == "slave").steps(STEPS)):
        assert ours.run(steps) == theirs.run(steps), "\n".join(
            repr(step.request[:400]) for step in steps)
    pair.wait_equal()
    assert contents(pair.slave if role == "master" else pair.master) == contents(reference)


MALFORMED = {
    "no key": binary_request(Opcode.GET),
    "long key": binary_request(Opcode.GETQ, b"k" * 251),
    "get with a value": binary_request(Opcode.GET, b"a", b"value"),
    "set without extras": binary_request(Opcode.SET, b"a", b"value"),
    "append with extras": binary_request(Opcode.APPEND, b"a", b"value", bytes(8)),
    "short increment": binary_request(Opcode.INCREMENT, b"a", extras=bytes(19)),
    "delete with a hold time": binary_request(Opcode.DELETE, b"a", extras=bytes(4)),
    "flush with a key": binary_request(Opcode.FLUSH, b"a"),
    "key longer than the body": b"\x80\x00\x00\x05" + bytes(20),
    "wrong magic": b"\x81" + bytes(23),
    "quit": binary_request(Opcode.QUIT),
    "quiet quit": binary_request(Opcode.QUITQ),
}


def test_the_same_requests_end_a_connection(reference, pair):
    def last_words(node, request):
        client = node.connect()
        client.send(request)
        return client.read_to_end()

    noop = binary_request(Opcode.NOOP)
    requests = [noop + request + noop for request in MALFORMED.values()]
    for request in requests + [b"mn\r\nquit\r\nmn\r\n", b"POST / HTTP/1.1\r\nflush_all\r\n"]:
        expected = last_words(reference, request)
        assert [last_words(node, request) for node in pair] == [expected] * 2, request


@pytest.mark.parametrize("flags", [["-a"], []], ids=["text", "all"])
@pytest.mark.parametrize("role", ROLES)
def test_memccapable_passes(cluster, pair, role, flags):
    host, port = getattr(pair, role).address
    done = cluster.run(require_program("memccapable"), "-h", host, "-p", port, "-t", 30, *flags)
    assert done.returncode == 0 and "All tests passed" in done.stdout, done.stdout + done.stderr
    assert ("binary" in done.stdout) == (not flags)
    pair.wait_equal()
