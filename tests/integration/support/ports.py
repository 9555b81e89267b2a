"""Ports that no other test, in this run or a parallel one, can be given.

A port is claimed by binding an abstract unix socket named after it, which the kernel frees even
if the test dies. Ports lie outside the ephemeral range, so that no outgoing connection takes one
while its daemon is down.
"""

import random
import socket
from pathlib import Path

FIRST_PORT = 12000  # above the default ports of twincached and of the tools it is tested with
ATTEMPTS = 1000


def _candidates():
    low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    return max(range(FIRST_PORT, low), range(max(high + 1, FIRST_PORT), 65536), key=len)


def claim_port():
    """Returns a port that is free for TCP and UDP, and the socket to close when done with it."""
    candidates = _candidates()
    chooser = random.SystemRandom()  # tests seed the shared generator
    for _ in range(ATTEMPTS):
        port = chooser.choice(candidates)
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0twincached-test-port-{port}")
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(type=kind) as probe:
                    probe.bind(("127.0.0.1", port))
            return port, claim
        except OSError:
            claim.close()
    raise RuntimeError(f"found no free port in {candidates}")
