"""The image of deploy/docker/Dockerfile, built and run by podman.

Nothing is pulled: the base image is the tests' own Debian root, and the build has no network."""

import json
import tempfile
from pathlib import Path

import pytest
import yaml

from roots import shell, system_root
from support import ROOT, require_program, wait_for
from support.deployment import DEPLOY
from support.manifest import CONTAINER, MEMORY_LIMIT, PEER_SERVICE, POD, SECRET_PATH
from support.workloads import make_items

# Within the hard limits of most machines, which podman's defaults exceed.
LIMITS = "--ulimit nofile=4096:4096 --ulimit nproc=1024:1024"
ITEMS = make_items("item", 20000)


@pytest.fixture(scope="module")
def podman():
    """The command, for a storage of its own that has the image `twincached`."""
    with tempfile.TemporaryDirectory(prefix="twincached-") as storage:
        command = (f"{require_program('podman')} --root {storage}/root --runroot {storage}/run"
                   f" --tmpdir {storage}/tmp --runtime runc --cgroup-manager cgroupfs"
                   " --events-backend none")
        try:
            shell(f"""tar --create --directory "$BASE" . | {command} import - localhost/base
                {command} build --pull=never --network none {LIMITS} --format docker \
                    --layers=false --build-arg BASE=localhost/base --build-arg CFLAGS=-O0 \
                    --file deploy/docker/Dockerfile --tag twincached .""", ROOT, BASE=system_root())
            yield command
        finally:
            shell(f"{command} rm --all --force; ! mountpoint {storage}/root/overlay ||"
                  f" umount {storage}/root/overlay")


class Container:
    """Has no capabilities and can write to no file, as under the Kubernetes manifest."""

    def __init__(self, cluster, podman, host, options, arguments):
        self.cluster = cluster
        self.podman = podman.split()
        self.host = host
        self.process = cluster.spawn(
            *self.podman, "run", "--pull=never", *LIMITS.split(), "--rm", "--name", host.name,
            "--network", f"ns:/run/netns/{host.name}", "--dns", "none", "--cap-drop", "all",
            "--security-opt", "no-new-privileges", "--read-only", "--read-only-tmpfs=false",
            *options, "localhost/twincached", *arguments)

    def command(self, *words):
        return self.cluster.run(*self.podman, *words, self.host.name)

    def is_healthy(self):
        assert self.process.running, self.process.log()
        return self.command("healthcheck", "run").returncode == 0

    def wait_healthy(self):
        wait_for(self.is_healthy, "the health check to pass")
        return self

    def connect(self):
        return self.host.connect((self.host.address, 11211))


def check_loss_of_each(start):
    """start(side) gives a container."""
    pair = [start(0).wait_healthy(), start(1).wait_healthy()]
    with pair[1].connect() as client:
        client.set_many(ITEMS)
        assert "mem_requested" not in str(client.stats("slabs"))
    for side in (0, 1):
        assert pair[side].command("kill").returncode == 0
        pair[side].process.wait()
        assert pair[1 - side].is_healthy()
        with pair[1 - side].connect() as client:
            assert client.get_many(ITEMS) == ITEMS
            assert client.set("survivor", str(side)) == b"STORED"
        pair[side] = start(side).wait_healthy()
    for container in pair:
        assert container.process.terminate() == 0


def test_the_pair_of_the_compose_file_survives_the_loss_of_either(cluster, network, podman):
    services = yaml.safe_load((DEPLOY / "docker/compose.yml").read_text())["services"]
    hosts = [network.host() for _ in services]
    names = [f"--add-host={name}:{host.address}" for name, host in zip(services, hosts)]
    commands = [service["command"] for service in services.values()]
    check_loss_of_each(lambda side: Container(cluster, podman, hosts[side], names, commands[side]))


def test_the_pods_of_the_manifest_survive_the_loss_of_either(cluster, network, podman):
    hosts = [network.host(), network.host()]
    security = POD["securityContext"]
    secret = cluster.directory / "secret"
    secret.write_text("the Secret of this test")
    shell(f"chgrp {security['fsGroup']} {secret}")
    secret.chmod(POD["volumes"][0]["secret"]["defaultMode"])
    names = cluster.directory / "hosts"
    names.write_text("".join(f"{host.address} {PEER_SERVICE}\n" for host in hosts))
    options = ["--no-hosts", f"--volume={names}:/etc/hosts:ro", "--env=RESOLV_MULTI=on",
               f"--volume={secret}:{SECRET_PATH}:ro", f"--memory={MEMORY_LIMIT}",
               f"--user={security['runAsUser']}:{security['runAsGroup']}"]
    check_loss_of_each(
        lambda side: Container(cluster, podman, hosts[side], options, CONTAINER["args"]))


def test_it_is_unprivileged_and_unhealthy_until_it_serves(cluster, network, podman):
    host = network.host()
    peer = cluster.node(host=network.host(), peer_port=11212)
    peer.freeze()
    container = Container(cluster, podman, host, [],
                          ["-x", peer.host.address, "--peer-timeout", 300])
    wait_for(lambda: ":9150" in host.run("ss", "-Hltn"), "the metrics port")
    wait_for(lambda: "unhealthy" in container.command("healthcheck", "run").stdout,
             "the health check to fail")
    peer.resume()
    container.wait_healthy()
    details, = json.loads(container.command("inspect").stdout)
    assert "\nUid:\t65534\t" in Path(f"/proc/{details['State']['Pid']}/status").read_text()
