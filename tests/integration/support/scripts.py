"""Seeded random commands in the three protocols, mistakes included, for comparing two servers.

They keep clear of the documented differences from memcached. Every TTL is a multiple of
TTL_STEP, so a reported one can be rounded and no reply depends on the time that a test takes.
"""

import base64
import random
import struct
import time
from typing import NamedTuple

from .binary import Opcode, binary_request

KEYS = [b"a", b"bb", b"counter", b"session:0123456789abcdef", b"\xc3\xa9\x01", b"k" * 250]
BINARY_KEYS = [b"\x00 \r\n", b"\xff" * 186]
LONG_KEY = b"k" * 251
ITEM_SIZE_MAX = 1024 * 1024
TTL_STEP = 1000

# Stands for a CAS token, which each server is asked for. It is as wide as what replaces it, so
# that a wrong byte count before it swallows the same bytes on both.
TOKEN = b"<token-of-the-item.>"
BINARY_TOKEN = b"<token.>"

# memcached reads past the end of a counter of 2**63 or more, and refuses it if it meets a minus
# sign there. So a huge number is never left in an item.
NUMBERS = [0, 1, 7, 10, 99, 1000, 2**32 - 1, 2**32]
HUGE_NUMBERS = [2**63, 2**64 - 1]
NOT_QUITE_NUMBERS = [b"x", b"-1", b"+5", b"-0", b"1x", b"007", b"1.5", b"%d" % 2**64, b"9" * 30]


class Step(NamedTuple):
    """`leads` puts the step first in a pipeline. memcached rewrites a counter in place only when
    no reply still refers to it, and drops unsent replies when a get has a bad key."""

    request: bytes
    leads: bool = False
    token_key: bytes = None
    token_offset: int = 0


class Script(random.Random):
    def __init__(self, seed, on_slave=False):
        super().__init__(seed)
        self.on_slave = on_slave

    def steps(self, count):
        makers = [maker for maker, weight in self.weights().items() for _ in range(weight)]
        return [self.choice(makers)() for _ in range(count)]

    def chance(self, probability):
        return self.random() < probability

    def key(self):
        return self.choice(KEYS)

    def value(self):
        if self.chance(0.002):
            return b"v" * ITEM_SIZE_MAX
        if self.chance(0.02):
            return self.randbytes(1).hex().encode() * self.choice([7999, 8000, 20000])
        if self.chance(0.5):
            return b"%d" % self.choice(NUMBERS)
        return self.choice([b"", b"text", b" 12", b"12 ", b"-3", b"a\r\nb", b"\x00\xff",
                            b"w" * 300])

    def ttl(self):
        return self.choice([0, 0, TTL_STEP, 3 * TTL_STEP, 2592000, 2592001,
                            int(time.time()) + 5 * TTL_STEP])

    def with_token(self, request, key):
        return Step(request, True, key, self.choice([0, 0, 0, -1, 1]))


class TextScript(Script):
    def weights(self):
        return {self.store: 40, self.cas: 8, self.get: 30, self.count: 15, self.touch: 6,
                self.count_hugely: 2, self.delete: 8, self.other: 3, self.bad_key: 1}

    def number(self):
        return self.choice(NOT_QUITE_NUMBERS if self.chance(0.1) else NUMBERS)

    def expiry(self):
        return self.choice([-1, b"soon", b"+1000"]) if self.chance(0.08) else self.ttl()

    def line(self, *words, typos=True):
        words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        if typos and self.chance(0.06):
            self.choice([words.pop, lambda: words.append(b"extra"),
                         lambda: words.insert(0, words.pop(0).upper())])()
        space = b"  " if self.chance(0.03) else b" "
        return space.join(words) + self.choice([b"\r\n"] * 12 + [b"\n", b" \r\n"])

    def noreply(self):
        return ["noreply"] * self.chance(0.15)

    def block(self):
        """A declared length and the data, which sometimes disagree."""
        value = self.value()
        if len(value) > 1000:
            return len(value), value + b"\r\n"
        error = self.choice([-1, 1, 3]) if self.chance(0.04) else 0
        return len(value) + error, value + (b"\n" if self.chance(0.01) else b"\r\n")

    def storage(self, verb, key, *more):
        length, data = self.block()
        if length > 1000:  # after a refused line this would be a line too long
            return self.line(verb, key, 0, self.ttl(), length, *more, typos=False) + data
        return self.line(verb, key, self.number(), self.expiry(), length, *more,
                         *self.noreply()) + data

    def store(self):
        verb = self.choice(["set", "set", "set", "add", "replace", "append", "prepend"])
        return Step(self.storage(verb, self.key()))

    def cas(self):
        key = self.key()
        return self.with_token(self.storage("cas", key, TOKEN), key)

    def get(self):
        verb = self.choice([["get"], ["gets"], ["gat", self.expiry()], ["gats", self.expiry()]])
        return Step(self.line(*verb, *(self.key() for _ in range(self.choice([1, 1, 2, 5, 25])))))

    def count(self):
        verb = self.choice(["incr", "decr"])
        return Step(self.line(verb, self.key(), self.number(), *self.noreply()), leads=True)

    def count_hugely(self):
        key = self.key()
        line = self.line(self.choice(["incr", "decr"]), key, self.choice(HUGE_NUMBERS))
        return Step(line + b"get %b\r\ndelete %b\r\n" % (key, key), leads=True)

    def touch(self):
        return Step(self.line("touch", self.key(), self.expiry(), *self.noreply()))

    def delete(self):
        hold = self.choice([[], [], [], [0], [5]])
        return Step(self.line("delete", self.key(), *hold, *self.noreply()))

    def other(self):
        return Step(self.line(*self.choice([
            ["version"], ["verbosity", 0], ["verbosity", 0, "noreply"], ["flush_all"],
            ["flush_all", 0, "noreply"], ["flush_all", "never"], ["bogus", "a"], [""],
            ["stats", "bogus", "group"], ["lru_crawler", "bogus"], ["slabs", "automove", 9]])))

    def bad_key(self):
        verb, *rest = self.choice([["get"], ["delete"], ["incr", 1], ["touch", 0],
                                   ["set", 0, 0, 1]])
        return Step(self.line(verb, LONG_KEY, *rest), leads=True)


class MetaScript(TextScript):
    BAD_FLAGS = ["Y", "Tx", "Cx", "Fx", "Dx", "Jx", "M", "MZ", "k", "1"]

    def weights(self):
        return {self.meta_get: 40, self.meta_set: 30, self.meta_delete: 12, self.meta_count: 12,
                self.meta_count_and_touch: 2, self.meta_binary_key: 6, self.store: 4, self.get: 4,
                self.meta_other: 2}

    def flags(self, *choices, probability=0.3):
        flags = [flag for flag in (*choices, "k", f"O{self.randrange(999)}", "Lproxy")
                 if self.chance(probability)]
        flags += ["q"] * self.chance(0.15) + [self.choice(self.BAD_FLAGS)] * self.chance(0.04)
        self.shuffle(flags)
        return flags

    def compare(self):
        return [b"C" + TOKEN] * self.chance(0.25)

    def meta_get(self):
        # When a `t` stands between N and T, memcached reports a TTL that the item never has.
        changes = self.choice([[], [], [f"T{self.ttl()}"], [f"N{self.ttl()}"]])
        # Each node keeps its own record of what was fetched, and a slave's mg may run on either.
        returns = "cflstuv" if self.on_slave else "cfhlstuv"
        flags = self.flags(*returns, *changes, f"R{self.choice([500, 1500, 9500])}")
        return Step(self.line("mg", self.key(), *flags))

    def meta_set(self):
        key, (length, data) = self.key(), self.block()
        flags = self.flags("c", "I", f"T{self.ttl()}", f"F{self.choice(NUMBERS + HUGE_NUMBERS)}",
                           "M" + self.choice("SERAP"), probability=0.4)
        compare = self.compare()
        request = self.line("ms", key, length, *compare, *flags, typos=length < 1000) + data
        return self.with_token(request, key) if compare else Step(request)

    def meta_delete(self):
        key = self.key()
        flags = self.flags("I", f"T{self.ttl()}", probability=0.6)
        return self.with_token(self.line("md", key, *self.compare(), *flags), key)

    def meta_count(self):
        key = self.key()
        flags = self.flags(*"tcv", f"N{self.ttl()}", f"J{self.choice(NUMBERS)}",
                           f"D{self.choice(NUMBERS)}", "M" + self.choice("I+D-"), probability=0.4)
        return self.with_token(self.line("ma", key, *self.compare(), *flags), key)

    def meta_count_and_touch(self):
        """memcached loses the T of an ma that changes the number of digits, so this one won't."""
        key = self.key()
        return Step(b"ms %b 3\r\n500\r\n" % key
                    + self.line("ma", key, f"T{self.ttl()}", *self.flags(*"tcv")), leads=True)

    def meta_binary_key(self):
        key = base64.b64encode(self.choice(BINARY_KEYS)) if self.chance(0.9) else b"abc"
        verb, *words = self.choice([["mg", "v"], ["mg", "s"], ["md"], ["ms", 1], ["ms", 1]])
        line = self.line(verb, key, *words, "b", *self.flags(probability=0.6))
        return Step(line + b"x\r\n" * (verb == "ms"))

    def meta_other(self):
        return Step(self.line(*self.choice([
            ["mn"], ["mz", "a"], ["me", "absent"], ["mg", LONG_KEY], ["ms", "a", "x"],
            ["md", *"abcdefghijklmnopqrstuvw"], ["mg", "absent", "O" + "9" * 32], ["flush_all"]])))


class BinaryScript(Script):
    def weights(self):
        return {self.store: 30, self.join: 10, self.get: 30, self.touch: 10, self.count: 15,
                self.delete: 8, self.other: 3}

    def key(self):
        return self.choice(KEYS + BINARY_KEYS[:1])

    def request(self, names, key=b"", **parts):
        opcode = Opcode[self.choice(names.split())]
        return binary_request(opcode, key, opaque=self.randrange(2**31), **parts)

    def change(self, names, **parts):
        key = self.key()
        if self.chance(0.25):
            token = int.from_bytes(BINARY_TOKEN, "big")
            return self.with_token(self.request(names, key, cas=token, **parts), key)
        return Step(self.request(names, key, **parts))

    def store(self):
        extras = struct.pack(">II", self.choice(NUMBERS) % 2**32, self.ttl())
        return self.change("SET SET SETQ ADD ADDQ REPLACE REPLACEQ", extras=extras,
                           value=self.value())

    def join(self):
        return self.change("APPEND APPENDQ PREPEND PREPENDQ", value=self.value())

    def get(self):
        return Step(self.request("GET GETQ GETK GETKQ", self.key()))

    def touch(self):
        extras = struct.pack(">I", self.ttl())
        return Step(self.request("TOUCH GAT GATQ GATK GATKQ", self.key(), extras=extras))

    def count(self):
        extras = struct.pack(">QQI", self.choice(NUMBERS), self.choice(NUMBERS),
                             self.choice([self.ttl(), 2**32 - 1]))
        step = self.change("INCREMENT INCREMENTQ DECREMENT DECREMENTQ", extras=extras)
        return step._replace(leads=True)

    def delete(self):
        return self.change("DELETE DELETEQ")

    def other(self):
        return Step(self.choice([
            self.request("NOOP VERSION FLUSH FLUSHQ UNASSIGNED SASL_LIST"),
            self.request("FLUSH FLUSHQ", extras=bytes(4)),
            self.request("UNASSIGNED", value=b"skipped"),
            self.request("STAT", b"bogus")]))
