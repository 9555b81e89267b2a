"""Each recipe of docs/clients.md, read from that page, with a request in flight when a node fails.
The clients go through deploy/haproxy.cfg, and the nodes have the default --peer-timeout.

A program of clients/recipes/ counts a user's visits. A request is two steps, each of which waits
for a line of input: it loads the count, then saves the next. Each step prints `=> COUNT` or
`=> failed`."""

import os
import re
import sys
from pathlib import Path

import pytest

from support import ROOT, in_parallel, require_program, wait_for
from support.deployment import DEPLOY, VIRTUAL_ADDRESSES, example_host, start_pair

pytestmark = pytest.mark.plain_only

PROGRAMS = Path(__file__).parent / "clients/recipes"


def recipe(word):
    blocks = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/clients.md").read_text(), re.DOTALL)
    block, = (block for block in blocks if word in block)
    return block.replace(VIRTUAL_ADDRESSES[0], "127.0.0.1")


def commands(directory):
    """PHP locks a session while a request has it, so it also runs with a request half done."""
    def file(name, text):
        (directory / name).write_text(text)
        return directory / name

    file("retrying_cache.py", recipe("class RetryingCache"))
    java = (PROGRAMS / "Visits.java").read_text().replace("// RECIPE", recipe("MemcachedClient"))
    found = {
        "django": [sys.executable, PROGRAMS / "visits.py", file("settings.py", recipe("CACHES"))],
        "rails": [require_program("ruby"), PROGRAMS / "visits.rb",
                  file("production.rb", recipe("cache_store"))],
        "java": [require_program("java"), "-cp", "/usr/share/java/spymemcached.jar",
                 "-XX:TieredStopAtLevel=1", file("Visits.java", java)],
    }
    for handler in ("memcached", "memcache"):
        settings = file(f"{handler}.ini", recipe(f"save_handler = {handler}\n"))
        for name in (f"php-{handler}", f"php-{handler}-halfway"):
            found[name] = [require_program("php"), "-c", settings, "-ddisplay_errors=stderr",
                           PROGRAMS / "visits.php", name]
    return found


class Application:
    def __init__(self, cluster, host, name, command):
        self.name = name
        self.steps = 0
        reading, self._input = os.pipe()
        cluster.defer(os.close, self._input)
        with open(reading) as its_input:
            self.process = cluster.spawn(*command, host=host, stdin=its_input)

    def send(self, steps):
        os.write(self._input, b"\n" * steps)
        self.steps += steps

    def _results(self):
        assert self.process.running, f"{self.name} has ended"
        return re.findall(r"^=> (\w+)\n", self.process.log(), re.MULTILINE)

    def results(self):
        """Of the last two steps, once they are done."""
        wait_for(lambda: len(self._results()) == self.steps, f"an answer from {self.name}")
        return [None if word == "failed" else int(word) for word in self._results()[-2:]]

    def request(self):
        self.send(2)
        return self.results()


def unread_requests(node):
    sockets = node.host.run("ss", "-Htn", "state", "established", "sport", "11211")
    return sum(line.split()[0] != "0" for line in sockets.splitlines())


@pytest.mark.parametrize("fault", ["other node cut", "own node cut", "own node killed"])
def test_a_request_in_flight(cluster, network, fault):
    own, other = start_pair(cluster, network)
    host = example_host(network, "192.0.2.100")
    cluster.spawn(require_program("haproxy"), "-db", "-f", DEPLOY / "haproxy.cfg", host=host)
    wait_for(lambda: ":11211" in host.run("ss", "-Hltn"), "HAProxy's port")
    applications = [Application(cluster, host, *entry)
                    for entry in commands(cluster.directory).items()]
    for visits in range(2):
        assert in_parallel(*(each.request for each in applications)) == [[visits, visits + 1]] * 7
    for application in applications:
        if application.name.endswith("halfway"):
            application.send(1)
            application.results()
    # A request that loses its node leaves its lock, and the user's next one waits that long.
    for lock in ("memc.sess.key.lock.php-memcached-halfway", "php-memcache-halfway.lock"):
        assert 0 < int(own.connect().meta("mg", lock, "t").flags["t"]) <= 5

    if fault == "own node killed":
        own.freeze()
    else:
        network.isolate((own if fault == "own node cut" else other).host)
    for application in applications:
        application.send(2 - application.steps % 2)
    if fault == "own node killed":
        wait_for(lambda: unread_requests(own) >= len(applications), "the requests to arrive")
        own.kill()

    for application in applications:
        in_flight = application.results()
        if fault == "other node cut":
            assert in_flight == [2, 3], application.name
        application.send(2)
    for application in applications:
        # The request in flight may have failed, before or after it was counted.
        allowed = [[3, 4]] if fault == "other node cut" else [[2, 3], [3, 4]]
        assert application.results() in allowed, application.name
