"""The rows that compare rates: their loads, sides and targets."""

import dataclasses

from .contest import Contest, Measure, Ratio, Side
from .link import CIPHER_VALUE_SIZE, measure_cipher
from .load import ALL_SETS, PIPELINED, UNPIPELINED, Plan
from .replication import measure_lag
from .results import Target
from .service import (ALONE, DEFAULT_MEMCACHED, DEFAULT_PAIR, FLOOR, FULL_ALONE, FULL_MEMCACHED,
                      FULL_PAIR, MEMCACHED, PAIR, REDIS, SECRET_PAIR, SYNC_PAIR, WITNESSED_PAIR)

AHEAD = Target("over", 1)
# Two runs of one binary differ by a few per cent.
AS_FAST = Target("at least", 0.95)
NO_COLLAPSE = Target("at least", 0.75)

OURS = Side(PAIR)
TO_SLAVE = Side(PAIR, "slave", to_slave=True)


def against_all(work: str, plan: Plan, share_of_floor: float) -> Contest:
    return Contest(work, plan, [
        Ratio(OURS, Side(FLOOR), "of the floor", Target("at least", share_of_floor)),
        Ratio(OURS, Side(MEMCACHED), "times memcached", AHEAD),
        Ratio(OURS, Side(REDIS), "times Redis")])


def default_threads(work: str, plan: Plan) -> Contest:
    return Contest(f"Default -t 4 on two cores, {work}", plan, [
        Ratio(Side(DEFAULT_PAIR), OURS, "times -t 1", NO_COLLAPSE),
        Ratio(Side(DEFAULT_PAIR), Side(DEFAULT_MEMCACHED), "times memcached -t 4")],
        measure=Measure.WALL_CLOCK, pinned=False)


def large_values(work: str, sets: int, ratios: list[Ratio]) -> Contest:
    return Contest(f"Values of 256 kB, {work}", {"sets": sets, "connections": 8}, ratios, 256_000)


def round_trip(side: Side, work: str) -> Ratio:
    return Ratio(side, Side(MEMCACHED), "times memcached's round trip", Target("at most", 2.4),
                 f"One client's set, {work}")


def other_protocol(protocol: str) -> Ratio:
    return Ratio(Side(PAIR, protocol, {"protocol": protocol}), OURS, "times text", AS_FAST,
                 f"{protocol.title()} protocol, depth 32, 10% sets")


MULTI_GET = Side(PAIR, "one get", {"multi_get": 1})

CONTESTS = {
    "unpipelined": dataclasses.replace(against_all("Unpipelined, 10% sets", UNPIPELINED, 0.88),
                                       sequel=measure_lag),
    "half-rate": Contest("Unpipelined, 10% sets, at half the rate", UNPIPELINED, [
        Ratio(OURS, Side(MEMCACHED), "times memcached", AHEAD)], share_of_rate=0.5),
    "4k-values": Contest("Values of 4 kB with a TTL, 50% sets", {"sets": 50, "ttl": 3600}, [
        Ratio(OURS, Side(MEMCACHED), "times memcached", Target("at least", 1.1))], 4000),
    "50k-values": Contest("Values of 50 kB, 10% sets", UNPIPELINED, [
        Ratio(OURS, Side(MEMCACHED), "times memcached", AHEAD)], 50_000),
    "round-trip": Contest("One client, all sets", {"connections": 1, "sets": 100}, [
        round_trip(Side(SYNC_PAIR), "--sync"), round_trip(TO_SLAVE, "sent to the slave")],
        measure=Measure.ROUND_TRIP),
    "four-clients": Contest("Four clients, 50% sets, --sync", {"connections": 4, "sets": 50}, [
        Ratio(Side(SYNC_PAIR), Side(MEMCACHED), "times memcached", Target("at least", 0.6))],
        measure=Measure.WALL_CLOCK),
    "pipelined": against_all("Depth 32, 10% sets", PIPELINED, 0.6),
    "sets": against_all("Depth 32, all sets", ALL_SETS, 0.6),
    # Among so many keys nearly every set is of a new one, and so evicts.
    "full": Contest("Depth 32, all sets, full cache", {**ALL_SETS, "keys": 1_000_000_000}, [
        Ratio(Side(FULL_PAIR), Side(FULL_MEMCACHED), "times memcached", AHEAD),
        Ratio(Side(FULL_PAIR), Side(FULL_ALONE), "times -X 0")]),
    "sync": Contest("Depth 32, all sets, --sync", ALL_SETS, [
        Ratio(Side(SYNC_PAIR), Side(MEMCACHED), "times memcached", AHEAD)]),
    "witness": Contest("Depth 32, all sets, --witness", ALL_SETS, [
        Ratio(Side(WITNESSED_PAIR), Side(SYNC_PAIR), "times --sync", AS_FAST)]),
    "slave": Contest("Depth 32, all sets, sent to the slave", ALL_SETS, [
        Ratio(TO_SLAVE, Side(MEMCACHED), "times memcached", AHEAD)]),
    "secret": Contest("Depth 32, all sets, peer secret", ALL_SETS, [
        Ratio(Side(SECRET_PAIR), OURS, "times a plain link", Target("at least", 0.92))]),
    "secret-50k": Contest("Values of 50 kB, all sets, peer secret", {"sets": 100}, [
        Ratio(Side(SECRET_PAIR), OURS, "times a plain link")], CIPHER_VALUE_SIZE,
        sequel=measure_cipher),
    "protocols": Contest("Protocols, depth 32, 10% sets", PIPELINED,
                         [other_protocol("binary"), other_protocol("meta")]),
    "multi-get": Contest("Multi-get of 100 keys", {"depth": 100, "sets": 0}, [
        Ratio(MULTI_GET, Side(PAIR, "100 gets"), "times 100 pipelined gets", AS_FAST),
        Ratio(MULTI_GET, Side(MEMCACHED, "one get", MULTI_GET.plan), "times memcached", AHEAD)]),
    "large-gets": large_values("all gets", 0, [
        Ratio(OURS, Side(MEMCACHED), "times memcached", AS_FAST)]),
    # A master must send each value on, so only a node alone shows a needless copy.
    "large-sets": large_values("all sets", 100, [
        Ratio(OURS, Side(MEMCACHED), "times memcached", Target("at least", 0.5)),
        Ratio(OURS, Side(REDIS), "times Redis"),
        Ratio(Side(ALONE), Side(MEMCACHED), "times memcached", AS_FAST,
              "Values of 256 kB, all sets, -X 0")]),
    "t4-unpipelined": default_threads("unpipelined", UNPIPELINED),
    "t4-pipelined": default_threads("depth 32", PIPELINED),
}
