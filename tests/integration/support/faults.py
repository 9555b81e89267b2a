"""The faults of the checker. Each is a function that takes a Round, breaks something, mends it,
and says by round.expect_...() what the guarantees allow to come of it. Whatever it does not excuse
is a failure."""

import contextlib
import itertools
import signal
import time

from .clients import MetaClient
from .links import SHORT_TIMEOUT, NetworkLink, ProxiedLink, wait_alone
from .node import Node
from .waiting import wait_for
from .witness import WitnessLink

FAULTS = {ProxiedLink: [], NetworkLink: [], WitnessLink: []}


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


def _instant(round):
    """About as long as a few round trips."""
    time.sleep(round.random.choice((0, 0.0002, 0.001, 0.003)))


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
def _frozen(process):
    process.freeze()
    try:
        yield
    finally:
        process.resume()


def _restart(round):
    round.traffic.wait_progress([1 - round.side])
    round.victim.start()


# ---- One node, or the link ----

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


@fault()
def stop_and_lose_the_file(round):
    round.expect_disconnections(round.side)
    round.victim.terminate()
    round.victim.command[round.victim.command.index("-e") + 1].unlink()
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
    with _frozen(round.victim):
        _moment(round)
        round.link.reset()
        _moment(round)


@fault()
def short_stall(round):
    with _stalled(round):
        _moment(round)


@fault()
def short_freeze(round):
    with _frozen(round.victim):
        _moment(round)


@fault()
def long_freeze(round):
    round.expect_split()
    with _frozen(round.victim):
        wait_alone(round.other)
        round.traffic.wait_progress([1 - round.side], 10)


@fault(ProxiedLink, NetworkLink)
def long_stall(round):
    round.expect_split()
    with _stalled(round):
        wait_alone(round.other)
        round.traffic.wait_progress([1 - round.side], 10)


@fault(ProxiedLink, NetworkLink)
def cut(round):
    round.expect_split()
    round.link.cut()
    try:
        wait_alone(*round.link.pair)
        round.traffic.wait_progress(answers=round.random.randint(10, 50))
    finally:
        round.link.heal()


# ---- Both nodes stop, and start from their state files ----

def _start_both(round):
    """In either order, and at once or not. The first may have to wait for the second."""
    pair = round.link.pair
    first, at_once = round.draw(list(itertools.product((0, 1), (True, False))))
    pair[first].start(wait=False)
    if not at_once:
        # At most long enough for a node to give up looking for its peer, and serve.
        time.sleep(round.random.uniform(0.02, 0.8))
    pair[1 - first].start()
    pair[first].wait_ready()


@fault()
def stop_both_in_turn(round):
    round.expect_disconnections(0, 1)
    round.victim.terminate()
    round.traffic.wait_progress([1 - round.side], round.random.choice((0, 5)))
    round.other.terminate()
    _start_both(round)


@fault()
def stop_both_at_once(round):
    round.expect_disconnections(0, 1)
    round.victim.send_signal(signal.SIGTERM)
    _instant(round)
    round.other.send_signal(signal.SIGTERM)
    assert [node.wait() for node in round.link.pair] == [0, 0]
    _start_both(round)


# ---- Switchovers ----

@contextlib.contextmanager
def _promoting(round, node):
    """Sends `promote`, and afterwards wants an answer unless the node has died. A slave that is
    catching up may refuse."""
    with MetaClient(node.open_socket()) as client:
        client.send("promote\r\n")
        yield
        if node.running:
            reply = client.read_line()
            assert reply == b"OK" or reply.startswith(b"SERVER_ERROR"), reply
            assert reply != b"OK" or node.replication()["role"] == "master"


@fault()
def promotes(round):
    for turn in range(round.random.randint(1, 6)):
        slave = round.link.pair[(round.slave_side + turn) % 2]
        with MetaClient(slave.open_socket()) as client:
            wait_for(lambda: client.command("promote") == b"OK", "a switchover")
        assert slave.replication()["role"] == "master"
        time.sleep(round.random.choice((0, 0.005, 0.05)))


@fault()
def promote_and_kill(round):
    with _promoting(round, round.slave):
        _instant(round)
        round.victim.kill()
        round.expect_crash()
    _restart(round)


@fault()
def promote_and_stop(round):
    round.expect_disconnections(round.side)
    with _promoting(round, round.slave):
        _instant(round)
        round.victim.terminate()
    _restart(round)


@fault(ProxiedLink)
def promote_and_reset(round):
    with _promoting(round, round.slave):
        _instant(round)
        round.link.reset()


@fault(ProxiedLink)
def promote_and_reset_in_a_stall(round):
    with contextlib.ExitStack() as afterwards, _stalled(round):
        afterwards.enter_context(_promoting(round, round.slave))
        _moment(round)
        round.link.reset()


@fault(ProxiedLink)
def promote_and_kill_in_a_stall(round):
    with contextlib.ExitStack() as afterwards, _stalled(round):
        afterwards.enter_context(_promoting(round, round.slave))
        _moment(round)
        round.victim.kill()
        round.expect_crash()
        round.link.reset()
    _restart(round)


# ---- With a witness ----

# The hosts are 0 and 1, the nodes, and 2, the witness. A partition is the set of the directions,
# (sender, receiver), that drop everything.
WITNESS = 2
PARTITIONS = [cuts for count in range(1, 7) for cuts
              in itertools.combinations(itertools.permutations(range(3), 2), count)]


def _joined(cuts, first, second):
    return not {(first, second), (second, first)} & set(cuts)


HARMLESS = [cuts for cuts in PARTITIONS if _joined(cuts, 0, 1)]
WITH_QUORUM = [cuts for cuts in PARTITIONS if cuts not in HARMLESS
               and (_joined(cuts, 0, WITNESS) or _joined(cuts, 1, WITNESS))]
WITHOUT_QUORUM = [cuts for cuts in PARTITIONS if cuts not in HARMLESS + WITH_QUORUM]


@contextlib.contextmanager
def _partitioned(round, partitions):
    network, cuts = round.link.network, round.draw(partitions)
    print(f"{'':9} dropping {cuts}")
    for sender, receiver in round.random.sample(cuts, len(cuts)):
        network.cut(network.hosts[sender], network.hosts[receiver], both_ways=False)
    try:
        yield
    finally:
        network.heal()


def _wait_winner(round):
    """Returns the side that serves alone, once its clients have had answers."""
    def alone():
        return [side for side in (0, 1) if round.link.pair[side].replication()["state"] == "alone"]

    sides = wait_for(alone, "a node to serve alone")
    round.traffic.wait_progress(sides, 10)
    return sides[0]


def _outlast_the_timeout(round):
    time.sleep(round.random.uniform(0.5, 1.5) * SHORT_TIMEOUT)


@fault(WitnessLink)
def partition_from_the_witness(round):
    with _partitioned(round, HARMLESS):
        _outlast_the_timeout(round)
        round.traffic.wait_progress()


@fault(WitnessLink)
def partition_with_a_quorum(round):
    round.expect_split()
    with _partitioned(round, WITH_QUORUM):
        _wait_winner(round)


@fault(WitnessLink)
def partition_without_a_quorum(round):
    round.expect_split()
    with _partitioned(round, WITHOUT_QUORUM):
        for node in round.link.pair:
            node.wait_replication(state="no_quorum")
        _moment(round)


@fault(WitnessLink)
def shifting_partitions(round):
    round.expect_split()
    for _ in range(3):
        with _partitioned(round, PARTITIONS):
            _outlast_the_timeout(round)


@fault(WitnessLink)
def kill_the_witness_and_the_loser_of_a_partition(round):
    round.expect_split()
    with _partitioned(round, WITH_QUORUM):
        winner = _wait_winner(round)
        for process in round.link.witness, round.link.pair[1 - winner]:
            process.kill()
            process.start(wait=False)
        round.traffic.wait_progress([winner], 20)
    round.link.witness.wait_ready()
    round.link.pair[1 - winner].wait_ready()


@fault(WitnessLink)
def restart_the_witness(round):
    witness = round.link.witness
    end, loses_file = round.draw(list(itertools.product((Node.kill, Node.terminate), (0, 1))))
    end(witness)
    for node in round.link.pair:
        node.wait_replication(witness_connected=0)
    if loses_file:
        witness.file.unlink()
    round.traffic.wait_progress()
    witness.start()


@fault(WitnessLink)
def freeze_the_witness(round):
    with _frozen(round.link.witness):
        _outlast_the_timeout(round)
        round.traffic.wait_progress()


@fault(WitnessLink)
def kill_with_the_witness(round):
    round.expect_split()
    round.victim.kill()
    _instant(round)
    round.link.witness.kill()
    _moment(round)
    processes = round.random.sample((round.victim, round.link.witness), 2)
    for process in processes:
        process.start(wait=False)
        _moment(round)
    for process in processes:
        process.wait_ready()
