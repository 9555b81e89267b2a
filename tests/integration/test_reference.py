"""Keeps -h, the reference and the man page in step with each other and with the daemon."""

import re

import pytest

from support import ROOT, daemon_path

REFERENCE = (ROOT / "docs/reference.md").read_text()
MANUAL = re.sub(r"\\f[BIR]", "", (ROOT / "docs/twincached.1").read_text()).replace("\\-", "-")


def between(text, start, end):
    return text[text.index(start) + len(start):].split(end)[0]


@pytest.fixture
def help_text(cluster):
    return cluster.run(daemon_path(), "-h", check=True).stdout


def test_options_and_defaults_are_the_same_everywhere(help_text):
    in_help = re.findall(r"^ +(\S.*?)  +\S.*?(?:\(default: (\S+)\))?$", help_text, re.M)
    in_reference = re.findall(r"^\| `([^`]+)` \|(?: `(\S+)`)? \|",
                              between(REFERENCE, "## Options", "### Accepted"), re.M)
    in_manual = [(entry.split("\n")[0], "".join(re.findall(r"^Default: (\S+)\.$", entry, re.M)))
                 for entry in between(MANUAL, ".SH OPTIONS", ".SS Accepted").split(".TP\n")[1:]]
    assert ("-p, --port=PORT", "11211") in in_help
    assert in_help == in_reference == in_manual


def listed(title):
    """The names under a heading of the reference, which the man page must have too."""
    names = re.findall(r"`(.*?)`", between(REFERENCE, f"### {title}\n", "\n#"))
    assert names == between(between(MANUAL, f".SS {title}\n", "\n.S"), ".PP", "\n.").split()
    return names


def test_the_options_with_no_effect_are_listed_everywhere(help_text):
    names = between(help_text, "have no effect:", "\n\n").split()
    assert names == listed("Accepted, with no effect")


def test_the_refused_options_are_refused_and_not_in_the_help(cluster, help_text):
    """Test harnesses take ext_path in -h to mean that it works."""
    assert "ext_path" in listed("Refused") and "ext_path" not in help_text
    for name in listed("Refused"):
        flags = [name, "x"] if name.startswith("-") else ["-o", name]
        assert "is not supported" in cluster.run(daemon_path(), *flags, "-V").stderr
        assert name not in re.findall(r"[\w-]+", help_text)


def test_every_option_of_memcached_is_known(cluster, help_text, memcached):
    theirs = cluster.run(memcached.command[0], "-h").stdout
    names = re.findall(r"(?:^|(?<= ))(--[a-z_-]+)|^(-\w)\b|^   - ([a-z_]+):", theirs, re.M)
    names = {"".join(groups) for groups in names}
    assert {"-p", "--port", "hashpower"} <= names
    assert names <= set(re.findall(r"[\w-]+", help_text) + listed("Refused"))


@pytest.mark.parametrize("group", ["", "replication", "items", "slabs"])
def test_the_reference_has_exactly_the_daemons_statistics(node, group):
    assert node.connect().set("key", "value") == b"STORED"
    section = between(REFERENCE, "### `{}`\n".format(f"stats {group}".strip()), "\n#")
    documented = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|(.*?)\|", section, re.M)))
    assert {name.rpartition(":")[2] for name in node.stats(*group.split())} == set(documented)
