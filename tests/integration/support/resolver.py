"""A name server on the loopback of a test's own host. It knows one name and asks nobody."""

import re
import socket
import struct
import threading

from .cluster import LOOPBACK
from .environment import require_program

PEER_NAME = "peer.test"
HEADER = struct.Struct("!6H")
TYPE_A = b"\0\1"
ANSWER, NO_SUCH_NAME = 0x8580, 0x8583


class Resolver:
    """The name has `address`, or does not exist while that is None. Answers wait for `awake`,
    and queries are lost while it is `deaf`."""

    def __init__(self, cluster, host):
        self.address = None
        self.queries = 0
        self.deaf = False
        self.awake = threading.Event()
        self.awake.set()
        self.file = cluster.directory / f"{host.name}.resolv.conf"
        # Longer than any test waits, so a node that blocks on a lookup fails its test.
        self.retry_after(30)
        with host.entered():
            self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((LOOPBACK, 53))
        self._socket.settimeout(0.1)
        self._closing = False
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()
        cluster.defer(self._close)

    def retry_after(self, seconds):
        self.file.write_text(f"nameserver {LOOPBACK}\noptions timeout:{seconds} attempts:5\n")

    def attach(self, node):
        """Gives a node that has not started yet an /etc/resolv.conf of its own."""
        node.command[:0] = [require_program("unshare"), "--mount", "sh", "-c",
                            'mount --bind "$0" /etc/resolv.conf && exec "$@"', self.file]
        return node

    def addresses_of(self, name):
        return [self.address] if self.address and name == PEER_NAME else []

    def _answer(self, query):
        name_end = query.index(b"\0", HEADER.size) + 1
        question = query[HEADER.size:name_end + 4]
        # Each label follows its length, which is below the codes of the characters of a name.
        addresses = self.addresses_of(re.sub(rb"[\0-,]", b".", question[1:-5]).decode().lower())
        records = [question + struct.pack("!IH", 0, 4) + socket.inet_aton(address)
                   for address in addresses if question[-4:-2] == TYPE_A]
        header = HEADER.pack(HEADER.unpack_from(query)[0], ANSWER if addresses else NO_SUCH_NAME,
                             1, len(records), 0, 0)
        return b"".join([header, question, *records])

    def _serve(self):
        while not self._closing:
            try:
                query, asker = self._socket.recvfrom(512)
            except TimeoutError:
                continue
            lost = self.deaf
            self.queries += 1
            if not lost:
                self.awake.wait()
                self._socket.sendto(self._answer(query), asker)

    def _close(self):
        self._closing = True
        self.awake.set()
        self._thread.join()
        self._socket.close()
