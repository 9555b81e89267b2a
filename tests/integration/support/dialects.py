"""The checker's operations in the text, meta and binary protocols.

request() encodes an operation, given its payload and CAS token. reply() reads its Reply.
"""

import struct
from typing import NamedTuple

from .binary import BinaryClient, Opcode, binary_request
from .clients import MetaClient, join_words


class Reply(NamedTuple):
    succeeded: bool  # None for a server error
    data: bytes = None  # the value, or the error's text
    token: int = None


class Text(MetaClient):
    def request(self, verb, key, payload, token):
        if verb in ("get", "delete"):
            return join_words("gets" if verb == "get" else verb, key) + b"\r\n"
        if verb == "incr":
            return join_words(verb, key, payload) + b"\r\n"
        line = join_words(verb, key, 0, 0, len(payload), *[token] * (verb == "cas"))
        return b"%b\r\n%b\r\n" % (line, payload)

    def reply(self, verb):
        word, *rest = self.read_line().split()
        if word == b"VALUE":
            data = self.read_value(int(rest[2]))
            assert self.read_line() == b"END"
            return Reply(True, data, int(rest[3]))
        if word == b"SERVER_ERROR":
            return Reply(None, b" ".join(rest))
        if word.isdigit():
            return Reply(True, word)
        return Reply({b"END": True, b"STORED": True, b"DELETED": True, b"NOT_STORED": False,
                      b"EXISTS": False, b"NOT_FOUND": False}[word])


class Meta(MetaClient):
    def request(self, verb, key, payload, token):
        if verb in ("get", "delete"):
            return (f"mg {key} v c\r\n" if verb == "get" else f"md {key}\r\n").encode()
        if verb == "incr":
            return b"ma %b v D%b\r\n" % (key.encode(), payload)
        mode = {"set": "MS", "add": "ME", "replace": "MR", "append": "MA", "cas": f"C{token}"}[verb]
        return b"%b\r\n%b\r\n" % (join_words("ms", key, len(payload), mode), payload)

    def reply(self, verb):
        word, *rest = self.read_line().split()
        if word == b"VA":
            token = int(rest[1][1:]) if verb == "get" else None
            return Reply(True, self.read_value(int(rest[0])), token)
        if word == b"SERVER_ERROR":
            return Reply(None, b" ".join(rest))
        return Reply({b"EN": True, b"HD": True, b"NS": False, b"EX": False, b"NF": False}[word])


class Binary(BinaryClient):
    NOT_FOUND, EXISTS, NOT_STORED, FIRST_SERVER_ERROR = 1, 2, 5, 0x82
    DO_NOT_CREATE = 0xffffffff

    def request(self, verb, key, payload, token):
        if verb == "incr":
            extras = struct.pack(">QQI", int(payload), 0, self.DO_NOT_CREATE)
            return binary_request(Opcode.INCREMENT, key, extras=extras)
        if verb == "cas":
            return binary_request(Opcode.SET, key, payload, bytes(8), token)
        extras = bytes(8 if verb in ("set", "add", "replace") else 0)
        return binary_request(Opcode[verb.upper()], key, payload, extras)

    def reply(self, verb):
        reply = self.read_reply()
        if reply.status >= self.FIRST_SERVER_ERROR:
            return Reply(None, reply.value.lower())
        if reply.status:
            assert reply.status in (self.NOT_FOUND, self.EXISTS, self.NOT_STORED)
            return Reply(verb == "get")
        if verb == "incr":
            return Reply(True, b"%d" % int.from_bytes(reply.value, "big"))
        return Reply(True, reply.value, reply.cas) if verb == "get" else Reply(True)


DIALECTS = Text, Meta, Binary
