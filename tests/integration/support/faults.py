"""The faults of the checker. Each is a function that takes a Round, breaks something, mends it,
and says by round.expect_...() what the guarantees allow to come of it. Whatever it does not excuse
is a failure."""

import contextlib
import time

from .links import NetworkLink, ProxiedLink, wait_alone

FAULTS = {ProxiedLink: [], NetworkLink: []}


def fault(*link_kinds):
    """Adds a fault for these kinds of link, or for all."""
    def add(function):
        for kind in link_kinds or FAULTS:
            FAULTS[kind].append(function)
        return function
    return add


def _moment(round):
    """Far less than the peer timeout."""
    time.sleep(round.random.uniform(0.02, 0.2))


@contextlib.contextmanager
def _stalled(round):
    """Holds back, or silently drops, what the victim sends to its peer."""
    link = round.link
    if isinstance(link, ProxiedLink):
        (link.from_master, link.from_slave)[round.side].stall(after=round.random.randrange(2000))
    else:
        link.network.cut(round.victim.host, round.other.host, both_ways=False)
    try:
        yield
    finally:
        link.heal()


@contextlib.contextmanager
def _frozen(round):
    round.victim.freeze()
    try:
        yield
    finally:
        round.victim.resume()


def _restart(round):
    round.traffic.wait_progress([1 - round.side])
    round.victim.start()


@fault()
def kill(round):
    round.victim.kill()
    round.expect_crash()
    _restart(round)


@fault()
def kill_and_restart_at_once(round):
    round.victim.kill()
    round.expect_crash()
    round.victim.start()


@fault(ProxiedLink)
def kill_in_a_stall(round):
    with _stalled(round):
        _moment(round)
        round.victim.kill()
        round.expect_crash()
        round.link.reset()
    _restart(round)


@fault()
def stop(round):
    round.expect_disconnections(round.side)
    round.victim.terminate()
    _restart(round)


@fault(ProxiedLink)
def resets(round):
    for _ in range(round.random.randint(1, 4)):
        round.link.reset_and_wait()
        time.sleep(round.random.choice((0, 0.005, 0.02, 0.1)))


@fault(ProxiedLink)
def reset_in_a_stall(round):
    with _stalled(round):
        _moment(round)
        round.link.reset()


@fault(ProxiedLink)
def reset_in_a_short_freeze(round):
    with _frozen(round):
        _moment(round)
        round.link.reset()
        _moment(round)


@fault()
def short_stall(round):
    with _stalled(round):
        _moment(round)


@fault()
def short_freeze(round):
    with _frozen(round):
        _moment(round)


@fault()
def long_freeze(round):
    round.expect_split()
    with _frozen(round):
        wait_alone(round.other)
        round.traffic.wait_progress([1 - round.side], 10)


@fault()
def long_stall(round):
    round.expect_split()
    with _stalled(round):
        wait_alone(round.other)
        round.traffic.wait_progress([1 - round.side], 10)


@fault()
def cut(round):
    round.expect_split()
    round.link.cut()
    try:
        wait_alone(*round.link.pair)
        round.traffic.wait_progress(answers=round.random.randint(10, 50))
    finally:
        round.link.heal()
