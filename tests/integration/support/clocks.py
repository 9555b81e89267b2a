"""Wall clocks that a test can set."""

import glob
import time

from .environment import require
from .waiting import wait_for


class WallClock:
    """Gives a node that has not started yet a wall clock of its own."""

    def __init__(self, node, offset):
        libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        require(libraries, "needs faketime")
        self._node = node
        self._file = node.log_path.with_suffix(".clock")
        self._file.write_text(f"{offset:+}")
        node.env = {"LD_PRELOAD": libraries[0], "FAKETIME_TIMESTAMP_FILE": str(self._file),
                    "FAKETIME_NO_CACHE": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}

    def step(self, offset):
        fresh = self._file.with_suffix(".new")
        fresh.write_text(f"{offset:+}")
        fresh.replace(self._file)
        self.wait_shown(offset)

    def wait_shown(self, offset):
        wait_for(lambda: abs(self._node.stats()["time"] - time.time() - offset) < 60,
                 f"a clock that is {offset} s off")
