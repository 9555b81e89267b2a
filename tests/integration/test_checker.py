"""Runs the black-box checker. $CHECKER_SECONDS and $CHECKER_SEED say how long, and what."""

import os

import pytest

from support import faults
from support.checker import Checker
from support.history import Violation
from support.links import NOTICE_SILENCE, ProxiedLink, each_link, start_pair, wait_alone
from support.witness import WitnessLink

SECONDS = float(os.environ.get("CHECKER_SECONDS", "15"))
SEED = int(os.environ.get("CHECKER_SEED", "1"))
# An even seed makes the largest values overflow the replication buffer.
BUFFER = "32m" if SEED % 2 else "1m"


def check(cluster, link_kind, sync, strict=False):
    link = link_kind(cluster, *NOTICE_SILENCE, "-m", 256, "--replication-buffer", BUFFER,
                     *["--sync"] * sync, master_flags=("-e", cluster.directory / "first"),
                     slave_flags=("-e", cluster.directory / "second"))
    wait_alone(link.pair.master.start())
    link.pair.slave.start()
    link.pair.wait_paired()
    checker = Checker(link, f"{SEED} {link_kind.__name__} {sync}", sync, strict)
    checker.run(faults.FAULTS[link_kind], SECONDS)
    print(f"seed {SEED}: {dict(checker.totals)}")


@pytest.mark.concurrent
@each_link
@pytest.mark.parametrize("sync", [True, False], ids=["sync", "async"])
def test_the_guarantees_hold_through_random_faults(cluster, link_kind, sync):
    check(cluster, link_kind, sync)


@pytest.mark.concurrent
@pytest.mark.root
def test_with_a_witness_every_history_is_linearizable_through_random_faults(cluster):
    check(cluster, WitnessLink, sync=True, strict=True)


def test_the_strict_checker_sees_that_two_nodes_served_alone(cluster):
    link = ProxiedLink(cluster, "--sync")
    start_pair(link.pair)
    with pytest.raises(Violation, match="not linearizable"):
        Checker(link, SEED, sync=True, strict=True).play(faults.cut, "master")
