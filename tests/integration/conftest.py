"""The fixtures of the integration tests. $TWINCACHED names the daemon under test."""

import contextlib
import os

import pytest

pytest.register_assert_rewrite("support")

from support import SANITIZER, Cluster, Network, require  # noqa: E402
from support.certificates import make_keys  # noqa: E402

PROCESSES = pytest.StashKey()


def pytest_collection_modifyitems(config, items):
    if SANITIZER:
        config.hook.pytest_deselected(
            items=[item for item in items if item.get_closest_marker("plain_only")])
        items[:] = [item for item in items if not item.get_closest_marker("plain_only")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("root"):
        require(os.geteuid() == 0, "needs root")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """Shows what every process of a failed test wrote."""
    report = (yield).get_result()
    if report.failed:
        for process in item.stash.get(PROCESSES, []):
            report.sections.append((f"log of {process}", process.log()[-6000:]))


@pytest.fixture
def cluster(request):
    """Starts daemons and other programs, and at the end stops and checks them."""
    with contextlib.closing(Cluster()) as made:
        request.node.stash[PROCESSES] = made.processes
        yield made


@pytest.fixture
def node(cluster):
    """One daemon with replication off."""
    return cluster.node()


@pytest.fixture
def pair(cluster):
    """A master and a slave that are paired."""
    return cluster.pair()


@pytest.fixture
def memcached(cluster):
    """Debian's memcached, the reference for what clients see."""
    return cluster.memcached()


@pytest.fixture
def network(cluster):
    """An isolated LAN, to which network.host() adds hosts."""
    made = Network()
    cluster.defer(made.close)
    return made


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    return make_keys(tmp_path_factory.mktemp("keys"))
