"""Small clients for the text and meta protocols. They take str or bytes and return bytes."""

import socket
from typing import NamedTuple

from .waiting import PATIENCE

BATCH = 500  # commands in flight: few enough that neither side's socket buffers fill


def to_bytes(value):
    return bytes(value) if isinstance(value, (bytes, bytearray)) else str(value).encode()


def join_words(*words):
    return b" ".join(map(to_bytes, words))


def batches(values):
    values = list(values)
    return (values[start:start + BATCH] for start in range(0, len(values), BATCH))


def open_socket(address):
    """Connects to (host, port) or to the path of a unix socket."""
    if isinstance(address, tuple):
        made = socket.create_connection(address, PATIENCE)
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return made
    made = socket.socket(socket.AF_UNIX)
    made.settimeout(PATIENCE)
    try:
        made.connect(str(address))
    except OSError:
        made.close()
        raise
    return made


class Connection:
    """Takes an address or a connected socket. A read cut short raises ConnectionError."""

    def __init__(self, target):
        self.socket = target if isinstance(target, socket.socket) else open_socket(target)
        self._reader = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._reader.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(to_bytes(data))

    def read(self, length):
        data = self._reader.read(length)
        if len(data) < length:
            raise ConnectionError(f"closed after {len(data)} of {length} bytes")
        return data

    def read_line(self):
        """The next line, without its CR LF."""
        line = self._reader.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError(f"closed after {line[:200]!r}")
        assert line.endswith(b"\r\n")
        return line[:-2]

    def read_until(self, ending):
        """Whole lines as they came, up to and including the ending."""
        data = bytearray()
        while not data.endswith(ending):
            line = self._reader.readline()
            if not line:
                raise ConnectionError(f"closed after {bytes(data[-200:])!r}")
            data += line
        return bytes(data)

    def read_value(self, length):
        data = self.read(length + 2)
        assert data[length:] == b"\r\n"
        return data[:length]

    def read_to_end(self):
        """Everything until the other side closes or resets the connection."""
        data = bytearray()
        try:
            while chunk := self._reader.read1():
                data += chunk
        except ConnectionResetError:
            pass
        return bytes(data)


class Item(NamedTuple):
    value: bytes
    flags: int
    cas: int


class TextClient(Connection):
    def command(self, *words):
        """Sends one line and returns the first line of the reply."""
        self.send(join_words(*words) + b"\r\n")
        return self.read_line()

    def store(self, verb, key, value, flags=0, ttl=0, *more):
        value = to_bytes(value)
        return self.command(join_words(verb, key, flags, ttl, len(value), *more) + b"\r\n" + value)

    def set(self, key, value, flags=0, ttl=0):
        return self.store("set", key, value, flags, ttl)

    def add(self, key, value, flags=0, ttl=0):
        return self.store("add", key, value, flags, ttl)

    def cas(self, key, value, token, flags=0, ttl=0):
        return self.store("cas", key, value, flags, ttl, token)

    def delete(self, key):
        return self.command("delete", key)

    def touch(self, key, ttl):
        return self.command("touch", key, ttl)

    def incr(self, key, delta=1):
        """The new number, or the reply if it is not one."""
        reply = self.command("incr", key, delta)
        return int(reply) if reply.strip().isdigit() else reply

    def set_many(self, values, flags=0, ttl=0):
        """Pipelines a set for each entry of the dictionary, all of which must succeed."""
        for batch in batches((to_bytes(key), to_bytes(value)) for key, value in values.items()):
            self.send(b"".join(b"set %b %d %d %d\r\n%b\r\n" % (key, flags, ttl, len(value), value)
                               for key, value in batch))
            assert {self.read_line() for _ in batch} == {b"STORED"}

    def read_items(self):
        """Reads the reply to a retrieval command as {key: Item}."""
        items = {}
        while (line := self.read_line()) != b"END":
            assert line.startswith(b"VALUE ")
            _, key, flags, length, *cas = line.split(b" ")
            items[key] = Item(self.read_value(int(length)), int(flags), int(cas[0]) if cas else 0)
        return items

    def gets_many(self, keys):
        """{key: Item} for the hits, with the keys as they were given."""
        items = {}
        for batch in batches(keys):
            self.send(join_words("gets", *batch) + b"\r\n")
            hits = self.read_items()
            items.update({key: hits[to_bytes(key)] for key in batch if to_bytes(key) in hits})
        return items

    def get_many(self, keys):
        return {key: item.value for key, item in self.gets_many(keys).items()}

    def gets(self, key):
        return self.gets_many([key]).get(key)

    def get(self, key):
        self.send(join_words("get", key) + b"\r\n")
        item = self.read_items().get(to_bytes(key))
        return item.value if item else None

    def stats(self, *group):
        """{name: value}, where a value is an int if it is all digits and otherwise a str."""
        self.send(join_words("stats", *group) + b"\r\n")
        stats = {}
        while (line := self.read_line()) != b"END":
            assert line.startswith(b"STAT ")
            _, name, value = line.decode().split(" ", 2)
            stats[name] = int(value) if value.isdigit() and name != "digest" else value
        return stats


class MetaReply(NamedTuple):
    status: str
    flags: dict  # {"t": "60", "W": ""}, in the reply's order
    value: bytes


class MetaClient(TextClient):
    def read_meta(self):
        status, *words = self.read_line().decode("latin-1").split(" ")
        assert "ERROR" not in status, " ".join(words)
        value = self.read_value(int(words.pop(0))) if status == "VA" else None
        return MetaReply(status, {word[0]: word[1:] for word in words if word}, value)

    def meta(self, *words):
        """For mg, md, ma and mn: meta("mg", key, "v t")."""
        self.send(join_words(*words) + b"\r\n")
        return self.read_meta()

    def meta_set(self, key, value, *flags):
        value = to_bytes(value)
        return self.meta(join_words("ms", key, len(value), *flags) + b"\r\n" + value)
