"""A TCP proxy on loopback that can record, throttle, stall and close what passes through it."""

import contextlib
import math
import socket
import threading
import time

from .cluster import LOOPBACK

CHUNK = 65536
THROTTLED_WRITES_PER_SECOND = 50


class Flow:
    """One direction, over all connections. `rate` is in bytes a second. `recording` collects the
    bytes once a test makes it a bytearray."""

    def __init__(self):
        self.passed = 0
        self.rate = None
        self.recording = None
        self._limit = math.inf
        self._when_spent = None
        self._changed = threading.Condition()

    def stall(self, after=0, then=None):
        """Holds back all but the next `after` bytes, and calls `then` once those have passed."""
        with self._changed:
            self._limit, self._when_spent = self.passed + after, then
            self._changed.notify_all()

    def release(self):
        self.stall(after=math.inf)

    @property
    def stalled(self):
        return self.passed >= self._limit

    def _admit(self, data):
        """Waits until some of the data may pass. Returns that part, and what to call after it."""
        with self._changed:
            self._changed.wait_for(lambda: not self.stalled)
            part = data[:min(len(data), self._limit - self.passed)]
            self.passed += len(part)
            if self.recording is not None:
                self.recording += part
            return part, self._when_spent if self.stalled else None

    def carry(self, source, target):
        """Until the source ends, which the target learns in its turn too."""
        while data := source.recv(self.rate // THROTTLED_WRITES_PER_SECOND if self.rate else CHUNK):
            while data:
                part, when_spent = self._admit(data)
                target.sendall(part)
                data = data[len(part):]
                if when_spent:
                    when_spent()
                if rate := self.rate:
                    time.sleep(len(part) / rate)
        self._admit(b"")


def _shut(connection, how=socket.SHUT_RDWR):
    with contextlib.suppress(OSError):
        connection.shutdown(how)


class Proxy:
    """Leads from `port` to `target_port`. `outward` is the flow from whoever dials. `dials`
    counts them, and the next `hang_ups` are accepted and closed."""

    def __init__(self, port, target_port, outward, homeward):
        self.port = port
        self.dials = self.hang_ups = 0
        self._target_port = target_port
        self._flows = outward, homeward
        self._lock = threading.Lock()
        self._sockets = set()
        self._listener = None
        self.open()

    def open(self):
        with self._lock:
            if not self._listener:
                self._listener = socket.create_server((LOOPBACK, self.port))
                self._listener.setblocking(True)
                self._acceptor = _start(self._accept, self._listener)

    def close(self):
        """Closes every connection and refuses new ones, until open()."""
        with self._lock:
            listener, self._listener = self._listener, None
        if listener:
            _shut(listener)
            self._acceptor.join()
            listener.close()
        self.reset()

    def reset(self):
        """Closes every connection."""
        with self._lock:
            for connection in self._sockets:
                _shut(connection)

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                near = listener.accept()[0]
                self.dials += 1
                if self.hang_ups:
                    self.hang_ups -= 1
                    near.close()
                    continue
                far = socket.socket()
                far.connect_ex((LOOPBACK, self._target_port))  # a refusal shows in the relay
                with self._lock:
                    self._sockets |= {near, far}
                _start(self._relay, near, far)

    def _relay(self, near, far):
        def carry(flow, source, target):
            with contextlib.suppress(OSError):
                target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                flow.carry(source, target)
            _shut(target, socket.SHUT_WR)

        with near, far:
            outward = _start(carry, self._flows[0], near, far)
            carry(self._flows[1], far, near)
            outward.join()
            with self._lock:
                self._sockets -= {near, far}


def _start(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
