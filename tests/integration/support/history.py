"""What clients saw of one key, and the two standards by which the checker judges it.

Every write has a number of its own. A value is the tuple of the writes that made it: a store and
then its appends, or a counter's increments in ascending order. A miss is None.
"""

import math
from dataclasses import dataclass

STORES = "set", "add", "replace", "cas"
EXTENSIONS = "append", "incr"

# Seconds by which the clocks of two nodes that are apart may misorder their writes.
CLOCK_ERROR = 0.05


@dataclass(eq=False)
class Operation:
    verb: str  # one of STORES or EXTENSIONS, "delete" or "get"
    key: str = ""
    number: int = None
    expected: tuple = None  # of a cas: the value that came with its token
    node: int = 0
    client: str = ""
    start: float = 0
    end: float = math.inf
    succeeded: bool = None  # None after an error or a closed connection: it may have run, or not
    refused: bool = False  # unanswered for want of a quorum, so it must not have run
    seen: tuple = None  # by a get or an incr
    follows: "Operation" = None  # the last one on this key in the same pipeline
    may_lag: bool = False  # a read that may miss what only the other node has answered
    may_be_lost: bool = False  # answered by a node that then died, without --sync
    may_run_on_both: bool = False  # forwarded in a split: its reply tells only of the slave's run

    @property
    def answered(self):
        return self.succeeded is not None

    @property
    def observes(self):
        return self.answered and self.verb in ("get", "incr")

    def __str__(self):
        outcome = {None: "unanswered", True: "succeeded", False: "failed"}[self.succeeded]
        words = [f"{self.start:9.4f} {self.end:9.4f} node {self.node} {self.client:9} {self.verb}",
                 self.number is not None and f"#{self.number}",
                 self.verb == "cas" and f"if {self.expected}",
                 f"saw {self.seen}" if self.observes else outcome,
                 self.may_be_lost and "(may be lost)"]
        return " ".join(filter(None, words))


class Violation(AssertionError):
    def __init__(self, rule, culprit, initial, operations):
        self.rule = rule
        lines = [f"{'>' if each is culprit else ' '} {each}"
                 for each in sorted(operations, key=lambda each: each.start)]
        super().__init__("\n".join([f"{rule}: {culprit.key}, which began as {initial}", *lines]))


def _run(operation, value):
    """Whether the operation succeeds on one memcached that holds the value, and what it leaves."""
    verb, own = operation.verb, (operation.number,)
    if verb == "get":
        return True, value
    if verb == "set" or (verb == "add" and value is None):
        return True, own
    if value is None or verb == "add" or (verb == "cas" and value != operation.expected):
        return False, value
    if verb == "incr":
        return True, tuple(sorted(value + own))
    return True, {"replace": own, "cas": own, "delete": None, "append": value + own}[verb]


def _precedes(first, second):
    if second.may_lag and first.node != second.node:
        return False
    return first.end < second.start or (second.follows is first and first.answered)


def _next_states(operations, predecessors, done, value):
    states = []
    for at, operation in enumerate(operations):
        if done >> at & 1 or predecessors[at] & ~done:
            continue
        succeeds, result = _run(operation, value)
        if not operation.answered or (operation.succeeded == succeeds and (
                not operation.observes or operation.seen == result)):
            if operation.answered and result == value:
                return [(done | 1 << at, value)]  # it changes nothing, so no order gains by waiting
            if result != value:
                states.append((done | 1 << at, result))
        if operation.may_be_lost and operation.answered:
            states.append((done | 1 << at, value))
    return states


def check_linearizable(initial, operations):
    """Searches for one order of the operations that explains every reply, and in which none comes
    before one that had ended when it began. A state of the search is the set of the operations
    that have been placed, as bits, and the value that they leave."""
    __tracebackhide__ = True
    operations = [each for each in operations if each.answered or each.verb != "get"]
    predecessors = [sum(1 << at for at, first in enumerate(operations) if _precedes(first, second))
                    for second in operations]
    answered = sum(1 << at for at, each in enumerate(operations) if each.answered)
    pending, visited = [(0, initial)], {(0, initial)}
    while pending:
        done, value = pending.pop()
        if not answered & ~done:
            return
        states = [state for state in _next_states(operations, predecessors, done, value)
                  if state not in visited]
        visited.update(states)
        pending += states
    furthest = max((done & answered for done, _ in visited), key=int.bit_count)
    stuck = min((each for at, each in enumerate(operations) if not furthest >> at & 1),
                key=lambda each: each.end)
    raise Violation("not linearizable", stuck, initial, operations)


def _was_written(reader, initial, writes):
    def made_by(numbers, verbs):
        return all(number in writes and writes[number].verb in verbs
                   and writes[number].start < reader.end for number in numbers)

    value = reader.seen
    if initial is not None and value[:len(initial)] == initial:
        return made_by(value[len(initial):], EXTENSIONS)
    return bool(value) and made_by(value[:1], STORES) and made_by(value[1:], EXTENSIONS)


def _broken_rule(reader, initial, operations, writes, known_by):
    if reader.seen is None:
        made_at = [each.end for each in operations
                   if each.verb == "delete" and each.start < reader.end]
        if not made_at and initial is not None:
            return "a key that nobody deleted is gone"
    elif len(set(reader.seen)) < len(reader.seen):
        return "a write was applied twice"
    elif not _was_written(reader, initial, writes):
        return "a value that nobody wrote"
    else:
        made_at = [known_by[number] for number in reader.seen if number in writes]

    newest = max(made_at, default=-math.inf)
    for later in operations:
        if (later.verb != "get" and later.succeeded and not later.may_be_lost
                and newest + CLOCK_ERROR < later.start and _precedes(later, reader)):
            return "a deleted key is back" if later.verb == "delete" else "a later write was undone"
    return None


def check_split(initial, operations):
    """What holds even if both nodes served alone. A reader sees a value that clients wrote, each
    part once. It is not older than a write that the reader must know of: one on its own node, or,
    unless it `may_lag`, any."""
    __tracebackhide__ = True
    writes = {each.number: each for each in operations
              if each.number is not None and (each.succeeded is not False or each.may_run_on_both)}
    readers = [each for each in operations if each.observes]
    # A write has taken effect by the time it is answered or seen, and may not do so again later.
    known_by = {number: write.end for number, write in writes.items()}
    for reader in readers:
        for number in writes.keys() & set(reader.seen or ()):
            known_by[number] = min(known_by[number], reader.end)
    for reader in readers:
        if rule := _broken_rule(reader, initial, operations, writes, known_by):
            raise Violation(rule, reader, initial, operations)
