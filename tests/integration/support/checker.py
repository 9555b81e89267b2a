"""The black-box checker. In each round clients run, one fault strikes, the pair recovers, and the
clients' record is judged key by key. The values at rest are where the next round begins."""

import collections
import math
import random
import time

from .history import check_linearizable, check_split
from .traffic import COUNTERS, KEYS, Traffic
from .witness import WitnessLink, wait_recorded


class Round:
    """What a fault works with. `side` is the victim's place in the pair."""

    def __init__(self, checker, role):
        self.link, self.traffic, self.random = checker.link, checker.traffic, checker.random
        self.draw = checker.draw
        self.slave_side = [node.replication()["role"] for node in self.link.pair].index("slave")
        self.side = self.slave_side if role == "slave" else 1 - self.slave_side
        self.victim, self.other = self.link.pair[self.side], self.link.pair[1 - self.side]
        self.slave = self.link.pair[self.slave_side]
        self.split_at = math.inf
        self.disconnected = set()
        self.crashed_at = {}

    def expect_disconnections(self, *sides):
        """The clients of these nodes may get errors or lose their connections."""
        self.disconnected.update(sides)

    def expect_crash(self):
        """The victim has just died. Without --sync, what only it had is lost."""
        self.crashed_at[self.side] = self.traffic.now()
        self.expect_disconnections(self.side)

    def expect_split(self):
        """Each node may take its peer for dead, and serve alone."""
        self.split_at = min(self.split_at, self.traffic.now())
        self.expect_disconnections(0, 1)


class Checker:
    """For a link whose pair has started. `sync` says whether it has --sync. `strict` excuses no
    stale read, no loss and no split: every round must be linearizable."""

    def __init__(self, link, seed, sync, strict=False):
        self.link = link
        self.random = random.Random(seed)
        self.traffic = Traffic(link.pair, seed)
        self.totals = collections.Counter()
        self._sync = sync or strict
        self._strict = strict
        self._values = dict.fromkeys(KEYS)
        self._decks = collections.defaultdict(list)

    def draw(self, choices):
        """A random choice. None comes again until all have had their turn."""
        deck = self._decks[tuple(choices)]
        if not deck:
            deck += self.random.sample(choices, len(choices))
        return deck.pop()

    def run(self, faults, seconds):
        """Goes through the faults on either role, in random order, until the time is up."""
        deadline = time.monotonic() + seconds
        plays = [(fault, role) for fault in faults for role in ("master", "slave")]
        while time.monotonic() < deadline:
            self.play(*self.draw(plays))

    def play(self, fault, role):
        pair = self.link.pair
        if isinstance(self.link, WitnessLink):
            wait_recorded(*pair)
        round = Round(self, role)
        with self.traffic.running():
            self.traffic.wait_progress()
            print(f"{self.traffic.now():9.4f} {fault.__name__} of node {round.side}, the {role}")
            fault(round)
            pair.wait_paired()
            self.traffic.wait_progress()
        pair.wait_paired()
        self._judge(round, self.traffic.operations, self.traffic.read_everything())
        self.totals.update({"rounds": 1, fault.__name__: 1,
                            "operations": len(self.traffic.operations)})

    def _judge(self, round, operations, last_reads):
        weak = round.split_at < math.inf and not self._strict
        by_key = collections.defaultdict(list)
        for each in operations:
            each.may_lag = weak or (not self._sync and each.verb == "get")
            each.may_be_lost = not self._sync and each.start < round.crashed_at.get(each.node, 0)
            each.may_run_on_both = each.node == round.slave_side and each.end > round.split_at
            if not each.refused:
                by_key[each.key].append(each)
        for key, last in last_reads.items():
            initial = () if key in COUNTERS else self._values[key]
            (check_split if weak else check_linearizable)(initial, [*by_key[key], last])
            self._values[key] = last.seen
        dropped = [str(each) for each in operations
                   if not each.answered and each.node not in round.disconnected]
        assert not dropped, f"an error or a closed connection without cause: {dropped}"
