"""More than two nodes: spares, replacements, and former peers that come back."""

import pytest

from support import wait_for, wait_paired
from support.deployment import http_get
from support.links import (NOTICE_SILENCE, ProxiedLink, each_side, from_side, start_pair,
                           wait_alone, wait_roles)
from support.workloads import (assert_converge, assert_holds, delete_many, fill, let_time_pass,
                               present)

# A spare that gave up after its timeout would soon show.
IMPATIENT = ("--peer-timeout", 0.5)


class Spare:
    def __init__(self, cluster, peer):
        self._metrics = "127.0.0.1", cluster.port()
        self.node = cluster.node("--metrics-listen", "{}:{}".format(*self._metrics), peer=peer,
                                 wait=False)

    def assert_waits(self):
        wait_for(lambda: "spare" in self.node.log() or self.node.accepts(), "a spare")
        assert not self.node.accepts()
        status, text = http_get(self._metrics, "/ready")
        assert status == 503 and "spare" in text

    def assert_serves(self, items):
        assert_holds(self.node.wait_ready(), items)
        assert http_get(self._metrics, "/ready")[0] == 200


def wait_turned_away(node, times):
    goal = node.replication()["rejected"] + times
    wait_for(lambda: node.replication()["rejected"] >= goal, "repeated attempts")


@each_side
@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_a_third_node_waits_as_a_spare_and_takes_the_first_free_place(cluster, side, ending):
    staying, leaving = from_side(cluster.pair(), side)
    items = fill(leaving, "key", 1000)
    spare = Spare(cluster, staying)
    spare.assert_waits()
    wait_turned_away(staying, 3)
    spare.assert_waits()
    getattr(leaving, ending)()
    spare.assert_serves(items)
    wait_roles(staying, spare.node)


def test_a_spare_outwaits_its_timeout_and_does_not_pair_with_another(cluster, pair):
    items = fill(pair.slave, "key", 100)
    third = cluster.node(*IMPATIENT, peer=pair.master, wait=False)
    wait_turned_away(pair.master, 1)
    fourth = cluster.node(*IMPATIENT, peer=third, wait=False)
    wait_turned_away(pair.master, 15)
    assert not third.accepts() and not fourth.accepts()
    pair.slave.kill()
    assert_holds(third.wait_ready(), items)
    assert not fourth.accepts()


def test_a_node_whose_place_was_taken_stops_serving_old_values(cluster):
    link = ProxiedLink(cluster, *NOTICE_SILENCE)
    master, former = start_pair(link.pair)
    client = former.connect()
    assert client.set("key", "old") == b"STORED"
    link.cut()
    wait_alone(master, former)
    substitute = cluster.node(peer=master)
    assert substitute.connect().set("key", "new") == b"STORED"
    link.heal()
    former.wait_replication(state="spare")
    assert client.command("get key").startswith(b"SERVER_ERROR")
    assert client.set("key", "lost").startswith(b"SERVER_ERROR")
    substitute.kill()
    assert_converge(link.pair, {"key": b"new"})


STORIES = [
    "delete",
    "join delete leave",
    "delete join leave",
    "join leave delete",
    "join delete leave join leave",
    "join delete restart leave",
    "delete join restart leave",
    "join restart delete leave",
]


@pytest.mark.parametrize("story", STORIES)
@pytest.mark.parametrize("copied", ["half", "all"])
def test_a_former_peer_brings_no_deleted_key_back(cluster, copied, story):
    """While the former peer is cut off, a substitute may join and leave, and the first node may
    restart and fill from the substitute."""
    link = ProxiedLink(cluster, "--sync")
    first, former = link.pair
    items = fill(first.start(), "key", 4000, 300)
    if copied == "half":
        link.cut_after(600_000)
    former.start()
    link.cut()
    wait_alone(first, former)
    doomed = sorted(present(former, items))[::2]
    assert doomed
    let_time_pass()

    for event in story.split():
        if event == "delete":
            delete_many(first, doomed)
        elif event == "join":
            substitute = cluster.node(peer=first)
            wait_paired(first, substitute)
        elif event == "restart":
            first.terminate()
            wait_paired(first.start(), substitute)
        else:
            substitute.terminate()
    link.heal()
    assert_converge(link.pair, items | dict.fromkeys(doomed))
