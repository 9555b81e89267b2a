"""The ways to get the daemon. Each starts from a clone of the last commit and ends with a pair."""

import os
import re
import shlex
import signal
import socket
from pathlib import Path

import pytest

from support import ROOT, require, require_program, wait_for
from support.deployment import NODE_ADDRESSES, example_host

pytestmark = pytest.mark.plain_only

BUILD_PATIENCE = 600
CONFIGURE = "autoreconf -i; mkdir -p .build/package; cd .build/package; ../../configure --quiet"
QUICK_BUILD = {"CFLAGS": "-O0", "DEB_BUILD_OPTIONS": "noopt noautodbgsym", "DEB_CFLAGS_STRIP": "-g"}


def shell(cluster, directory, script, prefix=()):
    done = cluster.run(*prefix, "sh", "-ec", script, cwd=directory, env=QUICK_BUILD,
                       timeout=BUILD_PATIENCE)
    assert done.returncode == 0, f"{script}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


@pytest.fixture
def clone(cluster):
    require((ROOT / ".git").exists(), "needs a git checkout")
    shell(cluster, cluster.directory,
          f"{require_program('git')} clone --quiet {shlex.quote(ROOT.as_uri())} clone")
    return cluster.directory / "clone"


def check_failover(master, slave):
    assert slave.connect().set("greeting", "hello") == b"STORED"
    assert master.connect().get("greeting") == b"hello"
    master.kill()
    slave.wait_replication(role="master")
    assert slave.connect().get("greeting") == b"hello"


def check_installation(cluster, build):
    prefix = cluster.directory / "installed"
    shell(cluster, build, f"make install prefix={prefix}")
    shell(cluster, cluster.directory, "rm -rf clone twincached-*/")
    assert (prefix / "share/man/man1/twincached.1").is_file()
    check_failover(*cluster.pair(program=prefix / "bin/twincached", cwd="/"))


def test_quickstart_and_make_install_from_a_clone(cluster, network, clone):
    host = network.host()
    script = cluster.spawn(clone / "deploy/quickstart.sh", host=host, env=QUICK_BUILD)
    wait_for(lambda: "Ctrl-C" in script.log() or not script.running, timeout=BUILD_PATIENCE)
    advice = script.log()
    master_port, slave_port = map(int, re.findall(r"telnet 127.0.0.1 (\d+)", advice))
    with host.connect(("127.0.0.1", master_port)) as client:
        client.send("{}\r\n{}\r\n".format(*re.search(r"(set greeting.*)\n  (.*)", advice).groups()))
        assert client.read_line() == b"STORED"

    with host.connect(("127.0.0.1", slave_port)) as survivor:
        wait_for(lambda: survivor.get("greeting") == b"hello")
        os.kill(int(re.search(r"kill -9 (\d+)", advice)[1]), signal.SIGKILL)
        script.wait_log(f"-p {master_port}\n")
        assert survivor.incr("missing") == b"NOT_FOUND"
        assert survivor.stats("replication")["role"] == "master"

        program, *flags = shlex.split(re.search(r"bring it back.*\n(.*)", script.log())[1])
        returned = cluster.daemon(*flags, program=program, host=host,
                                  address=("127.0.0.1", master_port))
        assert returned.connect().get("greeting") == b"hello"
        assert script.terminate() == 0
        assert survivor.read_to_end() == b""
    returned.terminate()
    check_installation(cluster, clone / ".build/quickstart")


def test_the_scripts_can_build_from_a_tree_that_was_configured_in_place(cluster, clone):
    shell(cluster, clone, "autoreconf -i; ./configure --quiet; make src/main.o")
    shell(cluster, clone, """bash -ec 'unset BUILD_ROOT; . deploy/build-tree.sh; generate_configure
        configure_in "$build_root/test" --quiet; make -C "$build_root/test" src/main.o'""")
    assert (clone / ".build/linked/test/src/main.o").is_file()
    assert (clone / "src/main.o").is_file()


def test_quickstart_names_a_taken_port(cluster, node):
    done = cluster.run(ROOT / "deploy/quickstart.sh", node.port)
    assert done.returncode == 1
    assert f"port {node.port} is taken" in done.stderr


@pytest.mark.parametrize("argument", ["http", "80", "65534", "011311"])
def test_quickstart_refuses_a_bad_port(cluster, argument):
    done = cluster.run(ROOT / "deploy/quickstart.sh", argument)
    assert done.returncode == 1
    assert f"a port from 1024 to 65533, not '{argument}'" in done.stderr


def test_make_install_from_the_tarball(cluster, clone):
    shell(cluster, clone, f"{CONFIGURE}; make dist; tar -xzf *.tar.gz -C {cluster.directory}")
    source, = cluster.directory.glob("twincached-*")
    shell(cluster, source, "./configure --disable-dependency-tracking; make -j2")
    check_installation(cluster, source)


def private_system(cluster):
    """The prefix for commands that see this machine, but whose changes to it vanish."""
    layers = cluster.directory / "layers"
    layers.mkdir()
    holder = cluster.spawn("unshare", "--mount", "sh", "-ec", f"""
        mount -t tmpfs layers {layers}
        cd {layers}
        for tree in etc usr var; do
            mkdir $tree $tree.work
            mount -t overlay -o lowerdir=/$tree,upperdir=$tree,workdir=$tree.work overlay /$tree
        done
        # Hides a running systemd from the package's scripts.
        [ ! -d /run/systemd ] || mount -t tmpfs none /run/systemd
        echo mounted
        exec sleep infinity""")
    wait_for(lambda: "mounted" in holder.log() or not holder.running)
    require(holder.running, f"needs overlay mounts: {holder.log()}")
    return ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"], Path(f"/proc/{holder.pid}/root")


def start_as_systemd_would(cluster, inside, root, host):
    """Runs the unit's command as the unit's user, and returns once it reports ready."""
    unit = dict(re.findall(r"^(\w+)=(.*)", (root / "usr/lib/systemd/system/twincached.service")
                           .read_text(), re.MULTILINE))
    assert unit["Type"] == "notify"
    path = cluster.directory / f"notify-{host.address}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifications:
        notifications.bind(str(path))
        path.chmod(0o666)
        notifications.settimeout(60)
        node = cluster.daemon(
            *inside[1:], "setpriv", "--reuid", unit["User"], "--regid", unit["Group"],
            "--clear-groups", "--no-new-privs", *unit["ExecStart"].split(), program=inside[0],
            address=("127.0.0.1", 11211), host=host, env={"NOTIFY_SOCKET": str(path)}, wait=False)
        while b"READY=1" not in notifications.recv(4096):
            pass
    assert node.accepts()
    return node


@pytest.mark.root
def test_debian_package(cluster, network, clone):
    for program in ("dh", "lintian", "memcached", "systemd-analyze"):
        require_program(program)
    shell(cluster, clone, f"{CONFIGURE}; make deb; mv *.deb {cluster.directory}; rm -rf {clone}")
    package, = cluster.directory.glob("*.deb")
    shell(cluster, "/", f"lintian --allow-root --fail-on error {package}")

    inside, root = private_system(cluster)
    shell(cluster, "/", f"dpkg --install --no-triggers {package}", inside)
    assert shell(cluster, "/", "dpkg-query -Wf '${db:Status-Status} ' memcached twincached",
                 inside) == "installed installed "
    assert (root / "usr/share/man/man1/twincached.1.gz").is_file()
    assert shell(cluster, "/", "systemd-analyze verify --man=no twincached.service 2>&1"
                 " | grep twincached || true", inside) == ""
    shell(cluster, "/", "systemd-analyze security --offline=yes --threshold=20"
          " /lib/systemd/system/twincached.service", inside)

    hosts = [example_host(network, address) for address in NODE_ADDRESSES]
    alone = start_as_systemd_would(cluster, inside, root, network.host())
    listening = alone.host.run("ss", "-Hltun").splitlines()
    assert sorted(line.split()[4] for line in listening) == ["127.0.0.1:11211", "127.0.0.1:11212"]

    # As docs/operations.md says.
    shell(cluster, "/", "install -m 640 -g twincached /dev/null /etc/twincached.secret;"
          " openssl rand -hex 32 >/etc/twincached.secret", inside)
    config = root / "etc/twincached.conf"
    first = re.sub(r"^#-", "-", config.read_text(), flags=re.MULTILINE)
    config.write_text(first)
    master = start_as_systemd_would(cluster, inside, root, hosts[0])
    master.connect().set_many({f"key{number}": "value" for number in range(20000)})
    config.write_text(re.sub(r"192\.0\.2\.(\d)", lambda old: NODE_ADDRESSES[old[1] == "1"], first))
    slave = start_as_systemd_would(cluster, inside, root, hosts[1])
    assert slave.stats()["curr_items"] == 20000
    check_failover(master, slave)

    shell(cluster, "/", "dpkg --purge --no-triggers twincached", inside)
    assert not config.exists()
