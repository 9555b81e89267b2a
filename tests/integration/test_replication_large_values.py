"""Large values arrive whole at the peer, wherever the link's reads happen to end."""
import random

import pytest
from support import wait_for
from support.links import ProxiedLink, each_guard, guard, start_pair
from support.workloads import assert_converge

pytestmark = pytest.mark.concurrent


@each_guard
def test_a_run_of_values_of_mixed_sizes(cluster, secret):
    pair, dice = cluster.pair("-m", 256, *guard(cluster, secret)), random.Random(1)
    sizes = [10, 17_000, 98_303, 98_304, 131_024, 262_144, 330_000, 1_000_000]
    items = {}
    for node in pair:
        values = {f"{node.port}:{number}": dice.randbytes(dice.choice(sizes))
                  for number in range(60)}
        node.connect().set_many(values)
        items |= values
    assert_converge(pair, items)


@each_guard
def test_a_value_whose_end_comes_byte_by_byte(cluster, secret):
    link = ProxiedLink(cluster, *guard(cluster, secret))
    master, slave = start_pair(link.pair)
    value, flow = random.Random(2).randbytes(300_000), link.from_master
    reader = slave.connect()
    flow.stall(after=len(value))
    assert master.connect().set("key", value) == b"STORED"
    wait_for(lambda: flow.stalled, "most of the value to pass")
    assert reader.get("key") is None
    for _ in range(100):
        flow.stall(after=1)
        wait_for(lambda: flow.stalled, "a byte to pass")
    link.release()
    assert_converge(link.pair, {"key": value})
    assert master.replication()["links"] == 1
