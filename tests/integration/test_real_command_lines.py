"""Untidy and unusual command lines that memcached starts with."""

import re
import shlex

import pytest

from support import ROOT, BinaryClient, Connection, Opcode, TextClient, binary_request, daemon_path
from support.cluster import AS_THIS_USER, LOOPBACK

MEGABYTE = 1024 * 1024


def speaks(address):
    """The protocols in which the port answers `version`."""
    found = []
    for name, request in (("text", b"version\r\n".ljust(24, b"\n") + b"quit\r\n"),
                          ("binary", binary_request(Opcode.VERSION) + binary_request(Opcode.QUIT))):
        with Connection(address) as client:
            client.send(request)
            client.socket.shutdown(1)
            reply = client.read_to_end()
        if reply.startswith(b"VERSION" if name == "text" else b"\x81\x0b"):
            found.append(name)
    return found


def memcached_with(cluster, words):
    """It cannot bind one address twice, so it gets another."""
    return cluster.memcached(*[word.replace(LOOPBACK, "127.0.0.2") for word in words])


@pytest.mark.parametrize("words, skipped", [
    (["-l", f"{LOOPBACK},", "::1", "-m", "128"], "::1"),
    (["-m", "128", "256", "more", "--", "last"], "256 more last"),
    (["-m", "128#more"], None),
])
def test_starts_as_memcached_does(cluster, words, skipped):
    ours, theirs = cluster.node(*words), memcached_with(cluster, words)
    assert ours.stats()["limit_maxbytes"] == theirs.stats()["limit_maxbytes"] == 128 * MEGABYTE
    assert ours.log().splitlines() == (
        [f"skipped, as neither an option nor the value of one: {skipped}"] if skipped else [])
    with pytest.raises(OSError):
        Connection(("::1", ours.port))


def test_a_comment_may_touch_a_word_of_the_file(cluster):
    config, pid_file = cluster.directory / "conf", cluster.directory / "a#b"
    config.write_text(f"-m 128#more than it's using\n-v -M#full\n-o modern#x\n-P {pid_file}\n")
    settings = cluster.node("--config", config).stats("settings")
    assert [settings[name] for name in ("maxbytes", "evictions", "verbosity")] == [
        128 * MEGABYTE, "off", 1]
    assert pid_file.exists()


@pytest.mark.parametrize("flags", [[], ["-B", "binary"]], ids=" ".join)
def test_each_address_may_have_its_own_protocol(cluster, flags):
    prefixes = ["proto[ascii]:", "proto[binary]:", "proto[negotiating]:", "tag[blue]:",
                "tag[red]:proto[ascii]:"]
    addresses = [(LOOPBACK, cluster.port()) for _ in prefixes]
    cluster.node(*flags, "-l", ",".join(
        f"{prefix}{host}:{port}" for prefix, (host, port) in zip(prefixes, addresses)))
    assert [speaks(address) for address in addresses] == [
        ["text"], ["binary"], ["text", "binary"], ["binary"] if flags else ["text", "binary"],
        ["text"]]
    with TextClient(addresses[0]) as text, BinaryClient(addresses[1]) as binary:
        assert text.set("key", "value") == b"STORED"
        assert binary.get("key").value == b"value"


def test_an_ambiguous_option_names_its_meanings(cluster):
    done = cluster.run(daemon_path(), "--con", 5)
    assert (done.returncode, done.stderr) == (
        64, "--con: ambiguous; it could be --conn-limit or --config\n")


def test_the_recipe_for_rhels_sysconfig(cluster):
    port = cluster.port()
    variables = {"PORT": port, "USER": "memcached", "MAXCONN": 500, "CACHESIZE": 128,
                 "OPTIONS": f"-l {LOOPBACK}, ::1"}
    config = cluster.directory / "twincached.conf"
    config.write_text("-m 64\n-p 1\n-X 0\n")
    line = re.search(r"^ExecStart=\S+ (.*\$OPTIONS)$", (ROOT / "docs/migration.md").read_text(),
                     re.MULTILINE)[1].replace("/etc/twincached.conf", str(config))
    words = shlex.split(re.sub(r"\$\{?(\w+)\}?", lambda name: str(variables[name[1]]), line))
    settings = cluster.daemon(*AS_THIS_USER, *words, address=(LOOPBACK, port)).stats("settings")
    assert (settings["maxbytes"], settings["maxconns"]) == (128 * MEGABYTE, 500)
