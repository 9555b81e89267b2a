"""The checker's judge accepts good histories and rejects bad ones."""

import math

import pytest

from support.history import Operation, Violation, check_linearizable, check_split
from support.traffic import DAMAGED, decode, encode


def write(verb, number, start, end=None, succeeded=True, **more):
    return Operation(verb, number=number, start=start, end=end or start + 0.5, succeeded=succeeded,
                     **more)


def unanswered(verb, number, start):
    return write(verb, number, start, math.inf, None)


def get(seen, start, end=None, **more):
    return write("get", None, start, end, seen=seen, **more)


def pipeline(first, second):
    second.follows = first
    return [first, second]


LINEARIZABLE = {
    "one after another": [write("add", 1, 0), write("append", 2, 1), get((1, 2), 2),
                          write("cas", 3, 3, expected=(1, 2)), write("delete", None, 4),
                          write("replace", 4, 5, succeeded=False), get(None, 6)],
    "overlapping writes": [write("set", 1, 0, 3), write("set", 2, 1), get((1,), 4)],
    "unanswered and never run": [unanswered("set", 1, 0), get(None, 1)],
    "unanswered and run late": [unanswered("set", 1, 0), write("set", 2, 1), get((1,), 2)],
    "lag on the other node": [write("set", 1, 0), get(None, 1, node=1, may_lag=True)],
    "lost in a crash": [write("set", 1, 0, may_be_lost=True), write("add", 2, 1)],
}
NOT_LINEARIZABLE = {
    "stale read": [write("set", 1, 0), get(None, 1, node=1)],
    "lag on the same node": [write("set", 1, 0), get(None, 1, may_lag=True)],
    "read from the future": [get((1,), 0), write("set", 1, 1)],
    "two holders of a lock": [write("add", 1, 0, 2), write("add", 2, 1, 3)],
    "lock refused to all": [write("add", 1, 0, succeeded=False)],
    "token used twice": [write("set", 1, 0), write("cas", 2, 1, expected=(1,)),
                         write("cas", 3, 1, expected=(1,))],
    "lost increment": [write("set", 0, 0), write("incr", 1, 1, seen=(0, 1)),
                       write("incr", 2, 1, seen=(0, 2))],
    "repeated append": [write("set", 1, 0), unanswered("append", 2, 1), get((1, 2, 2), 2)],
    "dirty read": [unanswered("set", 1, 0), get((1,), 1), get(None, 2)],
    "reordered pipeline": [*pipeline(write("set", 1, 0), write("set", 2, 0)), get((1,), 1)],
    "lost, and back later": [write("set", 1, 0, may_be_lost=True), get(None, 1), get((1,), 2)],
}
ALLOWED_IN_A_SPLIT = {
    "a holder on each side": [write("delete", None, 0), write("add", 1, 1),
                              write("add", 2, 2, node=1), get((2,), 3)],
    "the later side's appends": [write("append", 1, 0), write("append", 2, 1, node=1),
                                 get((0, 2), 2)],
    "an old value on the other side": [write("set", 1, 0), get((0,), 1, node=1, may_lag=True)],
    "failed here, succeeded there": [write("append", 1, 0, succeeded=False, may_run_on_both=True),
                                     get((0, 1), 1, node=1)],
    "the later delete": [write("set", 1, 0), write("delete", None, 1, node=1), get(None, 2)],
}
FORBIDDEN_IN_A_SPLIT = [
    ("nobody wrote", [get((7,), 0)]),
    ("nobody wrote", [get(DAMAGED, 0)]),
    ("nobody wrote", [write("add", 1, 0, succeeded=False), get((1,), 1)]),
    ("nobody wrote", [write("append", 1, 0), get((1,), 1)]),
    ("nobody wrote", [get((1,), 0), write("set", 1, 1)]),
    ("applied twice", [write("append", 1, 0), get((0, 1, 1), 1)]),
    ("nobody deleted", [get(None, 0)]),
    ("deleted key is back", [write("delete", None, 0, node=1), get((0,), 1)]),
    ("later write was undone", [write("set", 1, 0), write("set", 2, 1, node=1), get((1,), 2)]),
    ("later write was undone", [write("delete", None, 0), write("set", 1, 1), get(None, 2)]),
    ("later write was undone", [write("set", 1, 0), get((0,), 1, may_lag=True)]),
    ("later write was undone", [write("set", 1, 0, 5, node=1), get((1,), 1), write("set", 2, 2),
                                get((1,), 6)]),
]


@pytest.mark.parametrize("name", LINEARIZABLE)
def test_a_linearizable_history_passes_both_standards(name):
    check_linearizable(None, LINEARIZABLE[name])
    check_split(None, LINEARIZABLE[name])


@pytest.mark.parametrize("name", NOT_LINEARIZABLE)
def test_a_history_without_an_order_is_rejected(name):
    with pytest.raises(Violation):
        check_linearizable(None, NOT_LINEARIZABLE[name])


@pytest.mark.parametrize("name", ALLOWED_IN_A_SPLIT)
def test_what_a_split_may_cause_passes(name):
    check_split((0,), ALLOWED_IN_A_SPLIT[name])


@pytest.mark.parametrize("rule, history", FORBIDDEN_IN_A_SPLIT)
def test_what_not_even_a_split_may_cause_is_rejected(rule, history):
    with pytest.raises(Violation, match=rule):
        check_split((0,), history)


def test_a_value_names_its_writes_and_shows_damage():
    data = encode(7, 5000) + encode(8, 0) + encode(8, 0)
    assert decode("busy:0", data) == (7, 8, 8)
    assert decode("busy:0", data[:3000] + b"?" + data[3001:]) == DAMAGED
    assert decode("busy:0", data[:4999]) == DAMAGED
    assert decode("counter:0", b"%d" % (4 ** 30 + 2 * 4 ** 3 + 1)) == (0, 3, 3, 30)
