"""A small client for the binary protocol."""

import enum
import struct
from typing import NamedTuple

from .clients import Connection, to_bytes

# magic, opcode, key length, extras length, data type, status, body length, opaque, CAS token
HEADER = struct.Struct(">BBHBBHIIQ")
REQUEST_MAGIC = 0x80
REPLY_MAGIC = 0x81

Opcode = enum.IntEnum("Opcode", """
    GET SET ADD REPLACE DELETE INCREMENT DECREMENT QUIT FLUSH GETQ NOOP VERSION GETK GETKQ APPEND
    PREPEND STAT SETQ ADDQ REPLACEQ DELETEQ INCREMENTQ DECREMENTQ QUITQ FLUSHQ APPENDQ PREPENDQ
    VERBOSITY TOUCH GAT GATQ UNASSIGNED SASL_LIST SASL_AUTH SASL_STEP GATK GATKQ""", start=0)


class BinaryReply(NamedTuple):
    opcode: int
    status: int
    extras: bytes
    key: bytes
    value: bytes
    opaque: int
    cas: int


def binary_request(opcode, key=b"", value=b"", extras=b"", cas=0, opaque=0):
    key = to_bytes(key)
    body = extras + key + to_bytes(value)
    header = HEADER.pack(REQUEST_MAGIC, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas)
    return header + body


class BinaryClient(Connection):
    def read_reply(self):
        magic, opcode, key_length, key_start, _, status, length, opaque, cas = HEADER.unpack(
            self.read(HEADER.size))
        assert magic == REPLY_MAGIC
        body = self.read(length)
        key_end = key_start + key_length
        return BinaryReply(opcode, status, body[:key_start], body[key_start:key_end],
                           body[key_end:], opaque, cas)

    def call(self, *arguments, **options):
        """Sends a binary_request and reads one reply."""
        self.send(binary_request(*arguments, **options))
        return self.read_reply()

    def set(self, key, value, flags=0, ttl=0, cas=0):
        return self.call(Opcode.SET, key, value, struct.pack(">II", flags, ttl), cas)

    def get(self, key):
        return self.call(Opcode.GET, key)
