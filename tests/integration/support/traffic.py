"""The checker's clients: one for each protocol on each node. They record all that they do."""

import contextlib
import itertools
import random
import re
import threading
import time

from .dialects import DIALECTS
from .history import STORES, Operation
from .waiting import wait_for

# The seldom written keys show a loss that the next write to a busy key would cover up.
BUSY_KEYS = [f"busy:{number}" for number in range(4)]
QUIET_KEYS = [f"quiet:{number}" for number in range(40)]
COUNTERS = [f"counter:{number}" for number in range(16)]
KEYS = BUSY_KEYS + QUIET_KEYS + COUNTERS
VERBS = {"get": 30, "incr": 15, "append": 15, "set": 10, "add": 10, "delete": 8, "cas": 8,
         "replace": 4}

LARGEST_VALUE = 1_000_000
MEAN_PAUSE = 0.02  # seconds between a client's pipelines
# An increment adds 1 to a base-4 digit of its own, so a count tells which ran, and how often.
DIGITS = 31
PART = re.compile(rb"<(\d+) (\d+)>")
DAMAGED = (-1,)


def encode(number, size):
    """A write's part of a value: a label, repeated until it has that size."""
    label = b"<%d %d>" % (number, size)
    return (label * (size // len(label) + 1))[:max(size, len(label))]


def decode(key, data):
    """The value as history.py has it. Damage shows as a write that nobody made."""
    if data is None:
        return None
    if key in COUNTERS:
        count = int(data)
        return tuple(digit for digit in range(DIGITS + 1) for _ in range(count >> 2 * digit & 3))
    numbers, at = [], 0
    while at < len(data):
        label = PART.match(data, at)
        if not label or not data.startswith(part := encode(*map(int, label.groups())), at):
            return DAMAGED
        numbers.append(int(label[1]))
        at += len(part)
    return tuple(numbers)


class Client:
    """Sends short pipelines of random operations to one node, and reconnects when it must."""

    def __init__(self, traffic, side, dialect, seed):
        self.side = side
        self.answers = 0
        self.error = None
        self._traffic = traffic
        self._dialect = dialect
        self._random = random.Random(f"{seed} {side} {dialect.__name__}")
        self._tokens = {}  # key: the token and the value that this connection last read

    def _choose(self, may_be_large):
        """An operation, its payload and its token."""
        choose = self._random
        verb, = choose.choices(list(VERBS), VERBS.values())
        key = choose.choice(choose.choice((BUSY_KEYS, BUSY_KEYS, QUIET_KEYS)))
        if verb == "incr":
            counter, digit = divmod(next(self._traffic.increments), DIGITS)
            if counter < len(COUNTERS):
                return Operation(verb, COUNTERS[counter], digit), b"%d" % 4 ** digit, None
        if verb == "incr" or (verb == "cas" and not self._tokens):
            verb = "get"
        if verb in ("get", "delete"):
            return Operation(verb, key), b"", None
        token = expected = None
        if verb == "cas":
            key, (token, expected) = self._tokens.popitem()
        size = choose.randrange(100)
        if verb in STORES and may_be_large and choose.random() < 0.1:
            size = choose.choice((choose.randrange(50_000), choose.randrange(LARGEST_VALUE),
                                  LARGEST_VALUE))
        number = next(self._traffic.numbers)
        return Operation(verb, key, number, expected), encode(number, size), token

    def _pipeline(self, connection):
        # Only the first may be large: a node need not read on while its replies are unread.
        chosen = [self._choose(at == 0) for at in range(self._random.choice((1, 1, 1, 2, 5)))]
        requests = b"".join(connection.request(operation.verb, operation.key, payload, token)
                            for operation, payload, token in chosen)
        operations, last, start = [each[0] for each in chosen], {}, self._traffic.now()
        for operation in operations:
            operation.node, operation.client = self.side, self._dialect.__name__
            operation.start, operation.follows = start, last.get(operation.key)
            last[operation.key] = operation
        self._traffic.operations.extend(operations)
        connection.send(requests)
        for operation in operations:
            reply = connection.reply(operation.verb)
            if reply.succeeded is None:
                operation.refused = reply.data == b"no quorum"
                continue
            operation.end, operation.succeeded = self._traffic.now(), reply.succeeded
            operation.seen = decode(operation.key, reply.data)
            self.answers += 1
            if reply.token:
                self._tokens[operation.key] = reply.token, operation.seen

    def run(self, stopping):
        node = self._traffic.pair[self.side]
        try:
            while not stopping.wait(MEAN_PAUSE):
                self._tokens.clear()
                with contextlib.suppress(ConnectionError), self._dialect(node.open_socket()) as to:
                    while not stopping.wait(self._random.uniform(0, 2 * MEAN_PAUSE)):
                        self._pipeline(to)
        except Exception as error:
            self.error = error


class Traffic:
    def __init__(self, pair, seed):
        self.pair = pair
        self.operations = []
        self.numbers = itertools.count(1)
        self.increments = None
        self._began = time.monotonic()
        self._clients = [Client(self, side, dialect, seed)
                         for side in (0, 1) for dialect in DIALECTS]

    def now(self):
        return time.monotonic() - self._began

    @contextlib.contextmanager
    def running(self):
        """Sets the counters to 0, and records a new list of `operations` while it is open."""
        with DIALECTS[0](self.pair[0].open_socket()) as client:
            client.set_many(dict.fromkeys(COUNTERS, 0))
        self._pass_writes_through()
        self.operations, self.increments = [], itertools.count()
        stopping = threading.Event()
        threads = [threading.Thread(target=client.run, args=[stopping], daemon=True)
                   for client in self._clients]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stopping.set()
        for thread in threads:
            thread.join()
        self._raise_errors()

    def _raise_errors(self):
        for client in self._clients:
            if client.error:
                raise client.error

    def wait_progress(self, sides=(0, 1), answers=3):
        goals = {client: client.answers + answers
                 for client in self._clients if client.side in sides}
        wait_for(lambda: self._raise_errors() or all(client.answers >= goal
                                                     for client, goal in goals.items()),
                 f"answers for every client of the nodes {sides}")

    def _pass_writes_through(self):
        """The slave answers a write after all that the master did before it."""
        for node in self.pair:
            with DIALECTS[0](node.open_socket()) as client:
                assert client.set("barrier", "") == b"STORED"

    def read_everything(self):
        """{key: a last get}, for a pair at rest, whose nodes must agree on values and tokens."""
        self._pass_writes_through()
        start, found = self.now(), []
        for node in self.pair:
            with DIALECTS[0](node.open_socket()) as client:
                found.append({key: (decode(key, item.value), item.cas)
                              for key, item in client.gets_many(KEYS).items()})
        differences = {key: [each.get(key) for each in found]
                       for key in KEYS if found[0].get(key) != found[1].get(key)}
        assert not differences, f"the nodes did not converge: {differences}"
        return {key: Operation("get", key, client="at rest", start=start, end=self.now(),
                               succeeded=True, seen=found[0].get(key, [None])[0]) for key in KEYS}
