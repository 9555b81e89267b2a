"""With memory full, the slave holds nothing that the master lacks, and nearly all that it has."""

import random

import pytest

from support.links import ProxiedLink, start_pair, wait_alone
from support.workloads import assert_holds, fill, present, read, wait_delivered

MEGABYTES = 16
SIZES = {"equal": [200], "mixed": [20] * 30 + [200] * 30 + [1500] * 20 + [9000] * 4 + [40_000]}


class Load:
    """Writes new keys and reads recent ones."""

    def __init__(self, sizes):
        self.keys = []
        self._sizes = sizes
        self._random = random.Random(1)

    def run(self, node, share_of_memory):
        left = share_of_memory * MEGABYTES * 2 ** 20
        with node.connect() as client:
            while left > 0:
                items = {f"key:{len(self.keys) + at}": b"x" * size
                         for at, size in enumerate(self._random.choices(self._sizes, k=250))}
                client.set_many(items)
                self.keys += items
                client.get_many(self._random.choices(self.keys[-20_000:], k=50))
                left -= sum(len(value) + 60 for value in items.values())


def assert_alike(pair, keys):
    pair.wait_paired()
    master, slave = sorted(pair, key=lambda node: node.replication()["role"])
    wait_delivered(master, slave)
    on_master, on_slave = present(master, keys), present(slave, keys)
    assert 0 < len(on_master) < len(keys)
    assert len(on_slave - on_master) == 0
    assert len(on_slave) >= 0.98 * len(on_master)


@pytest.mark.parametrize("sizes, event", [
    pytest.param("equal", "slave restarts", marks=pytest.mark.plain_only),
    ("mixed", "nothing"), ("mixed", "slave restarts"), ("mixed", "roles swap"), ("mixed", "merge"),
    ("mixed", "overflow")])
def test_both_nodes_hold_the_same_items(cluster, sizes, event):
    link = ProxiedLink(cluster, "-m", MEGABYTES, "--replication-buffer", "4m")
    pair, load = start_pair(link.pair), Load(SIZES[sizes])
    load.run(pair.master, 1.3)
    if event == "merge":
        link.cut()
        wait_alone(*pair)
        for node in pair:
            load.run(node, 0.3)
        link.heal()
    elif event == "overflow":
        link.from_master.stall()
        load.run(pair.master, 1)
        link.release()
    elif event != "nothing":
        restarted = pair.master if event == "roles swap" else pair.slave
        restarted.terminate()
        restarted.start()
    assert_alike(pair, load.keys)
    for node in pair:
        load.run(node, 0.3)
    assert_alike(pair, load.keys)


def test_a_key_that_is_read_only_on_the_slave_stays_on_both(cluster):
    pair, load = cluster.pair("-m", MEGABYTES), Load(SIZES["mixed"])
    hot = fill(pair.slave, "hot", 200, 200)
    for _ in range(50):
        assert read(pair.slave, hot) == hot
        wait_delivered(pair.slave, pair.master)
        load.run(pair.master, 0.04)
    assert_holds(pair.master, hot)
    assert_alike(pair, load.keys)
