"""What the Kubernetes manifest relies on, with its own arguments and probes. There is no cluster: a
pod is a daemon in a new network namespace, and a name server there plays the headless Service."""

import itertools

import pytest

from support import wait_equal, wait_for, wait_paired
from support.cluster import AS_THIS_USER
from support.deployment import http_get, raise_priority
from support.manifest import (CONTAINER, MEMORY_LIMIT, OBJECTS, PEER_SERVICE, POD, PORTS,
                              SECRET_PATH, STATEFUL_SET)
from support.resolver import Resolver
from support.workloads import assert_holds, fill

pytestmark = pytest.mark.plain_only

DOMAINS = ("default.svc.cluster.local", "svc.cluster.local", "cluster.local")


class ClusterNames(Resolver):
    """Answers for the headless Service with whatever the list `published` holds."""

    def __init__(self, cluster, host, published):
        self.published = published
        super().__init__(cluster, host)
        with self.file.open("a") as settings:
            settings.write(f"search {' '.join(DOMAINS)}\noptions ndots:5\n")

    def addresses_of(self, name):
        return list(self.published) if name == f"{PEER_SERVICE}.{DOMAINS[0]}" else []


class Pods:
    def __init__(self, cluster, network):
        self.cluster = cluster
        self.network = network
        self.published = []
        secret = cluster.directory / "secret"
        secret.write_text("the Secret of this test")
        self.arguments = [word.replace(SECRET_PATH, str(secret)) for word in CONTAINER["args"]]

    def create(self):
        """A pod at a new address, which has not started and is not published."""
        host = self.network.host()
        pod = self.cluster.daemon(*AS_THIS_USER, *self.arguments, host=host, start=False,
                                  address=(host.address, PORTS["memcache"]))
        return ClusterNames(self.cluster, host, self.published).attach(pod)

    def publish(self, *pods):
        self.published[:] = [pod.host.address for pod in pods]

    def start(self, *pods):
        """Starts them at once, and returns when they are ready."""
        for pod in pods:
            pod.start(wait=False)
        for pod in pods:
            wait_for(lambda: passes(pod, "readinessProbe"), f"{pod} to be ready")

    def start_pair(self):
        pair = [self.create(), self.create()]
        self.publish(*pair)
        self.start(*pair)
        wait_paired(*pair)
        return pair


@pytest.fixture
def pods(cluster, network):
    raise_priority(cluster)
    return Pods(cluster, network)


def passes(pod, probe):
    request = CONTAINER[probe]["httpGet"]
    return http_get((pod.host.address, PORTS[request["port"]]), request["path"], pod.host)[0] == 200


def test_the_objects_refer_to_each_other():
    labels = STATEFUL_SET["template"]["metadata"]["labels"]
    peers, clients = (OBJECTS["Service", name]["spec"] for name in (PEER_SERVICE, "twincached"))
    apart, = POD["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    budget = OBJECTS["PodDisruptionBudget", "twincached"]["spec"]
    assert peers["selector"] == clients["selector"] == labels
    for selector in (STATEFUL_SET["selector"], budget["selector"], apart["labelSelector"]):
        assert selector == {"matchLabels": labels}
    for port in peers["ports"] + clients["ports"]:
        assert PORTS[port["targetPort"]] == port["port"]
    assert peers["clusterIP"] == "None" and peers["publishNotReadyAddresses"]
    assert ("Secret", POD["volumes"][0]["secret"]["secretName"]) in OBJECTS


def test_the_memory_limit_follows_the_sizing_rule(pods):
    pod = pods.create()
    pods.start(pod)
    assert pod.connect().set("k", "") == b"STORED"
    smallest, = (size for name, size in pod.stats("slabs").items() if name.endswith(":chunk_size"))
    assert "mem_requested" not in str(pod.stats("slabs"))
    items = pod.stats()["limit_maxbytes"]
    rule = items + 16 * (items // smallest) + (64 << 20)
    assert rule < MEMORY_LIMIT < 1.5 * rule


def test_pods_that_start_together_pair_by_one_name(pods):
    first, second = pods.start_pair()
    assert_holds(second, fill(first, "first", 100))
    assert_holds(first, fill(second, "second", 100))


def test_a_name_that_appears_late(pods):
    pair = [pods.create(), pods.create()]
    pods.start(*pair)
    items = {**fill(pair[0], "first", 100), **fill(pair[1], "second", 100)}
    assert [pod.replication()["state"] for pod in pair] == ["alone", "alone"]
    pods.publish(*pair)
    wait_paired(*pair)
    wait_equal(*pair)
    assert_holds(pair[0], items)


@pytest.mark.parametrize("names", ["new survivor", "survivor new", "old survivor", "survivor",
                                   "old new survivor"])
def test_a_replacement_is_ready_only_with_all_the_data(pods, network, names):
    """The name lags behind the pods, so it may lack the new address or still have the old one."""
    old, survivor = pods.start_pair()
    items = fill(old, "item", 5000)
    old.kill()
    network.isolate(old.host)
    new = pods.create()
    pods.publish(*({"old": old, "new": new, "survivor": survivor}[name] for name in names.split()))
    pods.start(new)
    survivor.kill()
    assert_holds(new, items)


def test_a_pod_that_waits_for_its_copy_is_alive_but_not_ready(pods):
    old, survivor = pods.start_pair()
    old.terminate()
    survivor.freeze()
    new = pods.create()
    pods.publish(survivor, new)
    new.start(wait=False)
    wait_for(lambda: passes(new, "livenessProbe"), "the liveness probe")
    assert not passes(new, "readinessProbe")
    survivor.resume()
    wait_paired(survivor, new.wait_ready())


def test_rolling_replacements_lose_no_write(pods, network):
    pair = pods.start_pair()
    items = fill(pair[0], "before", 5000)
    batches = (f"batch{number}" for number in itertools.count())
    for ordinal in (1, 0, 1, 0):
        old, other = pair[ordinal], pair[1 - ordinal]
        items.update(fill(old, next(batches), 100))
        old.terminate()
        network.isolate(old.host)
        new = pair[ordinal] = pods.create()
        new.start(wait=False)
        while not passes(new, "readinessProbe"):
            assert new.running and len(items) < 500_000
            items.update(fill(other, next(batches), 10))
        pods.publish(*pair)
    wait_paired(*pair)
    for pod in pair:
        assert_holds(pod, items)
