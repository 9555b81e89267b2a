"""Data and background writes for replication tests, and the checks that go with them."""

import random
import select
import threading
import time

from .clients import batches
from .cluster import wait_equal
from .waiting import wait_for

DUMP_BATCH = 2000


def make_items(prefix, count, size=100):
    """{key: value}, with no two values alike."""
    keys = (f"{prefix}:{number}" for number in range(count))
    return {key: key.encode().ljust(size, b".") for key in keys}


def fill(node, prefix, count, size=100):
    items = make_items(prefix, count, size)
    with node.connect() as client:
        client.set_many(items)
    return items


def delete_many(node, keys):
    with node.connect() as client:
        client.send("".join(f"delete {key} noreply\r\n" for key in keys))
        assert client.meta("mn").status == "MN"


def read(node, keys):
    with node.connect() as client:
        return client.get_many(keys)


def present(node, keys):
    """Those of the keys that the node has. Looking does not count as reading them."""
    found = set()
    with node.connect() as client:
        for batch in batches(keys):
            client.send("".join(f"mg {key} u\r\n" for key in batch))
            found.update(key for key in batch if client.read_line() == b"HD")
    return found


def assert_holds(node, items):
    """A value of None must be absent."""
    __tracebackhide__ = True
    found = read(node, items)
    wrong = [key for key, value in items.items() if found.get(key) != value]
    assert not wrong, f"{len(wrong)} of {len(items)} keys are wrong on {node}: " + ", ".join(
        f"{key} is {found.get(key)!r:.40}, not {items[key]!r:.40}" for key in wrong[:5])


def assert_converge(pair, items):
    """The nodes pair, become equal, and hold these items."""
    __tracebackhide__ = True
    pair.wait_paired()
    pair.wait_equal()
    for node in pair:
        assert_holds(node, items)


def wait_delivered(sender, receiver):
    """Waits for a marker to arrive, for nodes whose data may differ for good."""
    marker = str(time.monotonic_ns()).encode()
    with sender.connect() as writer, receiver.connect() as reader:
        assert writer.set("marker", marker) == b"STORED"
        wait_for(lambda: reader.get("marker") == marker, "the marker to arrive")
    for node in (sender, receiver):
        node.wait_replication(state="paired")


def assert_unanswered(*clients):
    """For clients with no reply left unread. A slow machine can only make this pass."""
    assert not select.select([client.socket for client in clients], [], [], 0.3)[0]


def let_time_pass():
    """Nodes that are apart order their changes by their clocks, which may differ a little."""
    time.sleep(0.1)


def reply_if_any(client):
    """The next line, or None for a server error or a closed connection."""
    try:
        line = client.read_line()
    except ConnectionError:
        return None
    return None if line.startswith(b"SERVER_ERROR") else line


def send_and_wait_run(client, request, master):
    """Sends a write whose reply will not come yet, and waits until the master has changed."""
    before = master.digest()
    client.send(request)
    wait_for(lambda: master.digest() != before, "the master to run the write")


def _dump(connection, request):
    connection.sendall(request)
    reply = bytearray()
    while not reply.endswith(b"MN\r\n"):
        assert (chunk := connection.recv(1 << 20))
        reply += chunk
    return reply


def assert_identical(first, second, keys):
    """Compares value, flags, time to live and token as clients see them, not only by digest."""
    wait_equal(first, second)
    keys = list(keys)
    with first.open_socket() as one, second.open_socket() as other:
        for start in range(0, len(keys), DUMP_BATCH):
            batch = keys[start:start + DUMP_BATCH]
            request = "".join([f"mg {key} v f t c\r\n" for key in batch] + ["mn\r\n"]).encode()
            # Repeated because a second may pass between the two dumps.
            wait_for(lambda: _dump(one, request) == _dump(other, request),
                     f"equal items from {batch[0]} to {batch[-1]}")


class Background:
    """Repeats step() on one connection while the context is open, and raises its error at the end.
    Only after expect_end() may the node close the connection."""

    def __init__(self, node, pause):
        self.client = node.connect()
        self._pause = pause
        self._steps = 0
        self._error = None
        self._end_expected = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        try:
            while not self._stopping.wait(self._pause):
                self.step()
                self._steps += 1
        except ConnectionError as error:
            self._error = None if self._end_expected else error
        except Exception as error:
            self._error = error

    def expect_end(self):
        self._end_expected = True

    def wait_progress(self, steps=3):
        goal = self._steps + steps
        wait_for(lambda: self._steps >= goal or not self._thread.is_alive(), "more writes")
        assert self._thread.is_alive(), "the writes have ended"

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self.client.close()
        if self._error:
            raise self._error


class Churn(Background):
    """Sets, deletes and touches keys at random. `items` is what it left, with None for absent."""

    def __init__(self, node, keys, seed=1, size=100, pause=0.005):
        super().__init__(node, pause)
        self.items = {}
        self._keys = list(keys)
        self._size = size
        self._random = random.Random(seed)

    def _request(self):
        key, kind = self._random.choice(self._keys), self._random.random()
        ttl = self._random.randrange(3600, 7200)
        if kind < 0.15:
            return f"touch {key} {ttl}\r\n"
        if kind < 0.4:
            self.items[key] = None
            return f"delete {key}\r\n"
        flags = self._random.getrandbits(32)
        value = str(flags).ljust(self._random.randint(self._size // 2, self._size), "-")
        self.items[key] = value.encode()
        return f"set {key} {flags} {ttl} {len(value)}\r\n{value}\r\n"

    def step(self):
        requests = [self._request() for _ in range(50)]
        self.client.send("".join(requests))
        for _ in requests:
            assert self.client.read_line() in (b"STORED", b"DELETED", b"TOUCHED", b"NOT_FOUND")


class Ledger(Background):
    """Adds the keys NAME:1, NAME:2, ... and counts each in NAME. Every reply is known beforehand,
    so a write that is lost or applied twice shows."""

    def __init__(self, node, name, depth=16, pause=0.005):
        super().__init__(node, pause)
        self.name = name
        self.sent = self.acknowledged = 0
        self._depth = depth
        assert self.client.set(name, 0) == b"STORED"

    def step(self):
        numbers = range(self.sent + 1, self.sent + self._depth + 1)
        self.sent = numbers[-1]
        self.client.send("".join(f"add {self.name}:{number} 0 0 1\r\nx\r\nincr {self.name} 1\r\n"
                                 for number in numbers))
        for number in numbers:
            assert self.client.read_line() == b"STORED"
            assert self.client.read_line() == b"%d" % number
            self.acknowledged = number

    def assert_kept_by(self, node):
        """All that was acknowledged, and of the rest only a beginning, each write once."""
        count = int(read(node, [self.name])[self.name])
        assert self.acknowledged <= count <= self.sent
        keys = [f"{self.name}:{number}" for number in range(1, self.sent + 1)]
        assert list(read(node, keys)) in (keys[:count], keys[:count + 1])
