"""The ways to get the daemon. Each starts from a clone of the last commit and ends with a pair."""

import os
import re
import shlex
import signal

import pytest

from support import ROOT, require, require_program, wait_for
from support.manual import dead_links

pytestmark = pytest.mark.plain_only

BUILD_PATIENCE = 600
CONFIGURE = "autoreconf -i; mkdir -p .build/package; cd .build/package; ../../configure --quiet"
QUICK_BUILD = {"CFLAGS": "-O0"}


def shell(cluster, directory, script):
    done = cluster.run("sh", "-ec", script, cwd=directory, env=QUICK_BUILD,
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
    assert dead_links(prefix / "share/doc/twincached") == []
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

    script = cluster.spawn(clone / "deploy/quickstart.sh", "--witness", host=host, env=QUICK_BUILD)
    wait_for(lambda: "Ctrl-C" in script.log() or not script.running, timeout=BUILD_PATIENCE)
    with host.connect(("127.0.0.1", slave_port)) as survivor:
        wait_for(lambda: survivor.stats("replication")["witness_recorded"])
        os.kill(int(re.search(r"kill -9 (\d+)", script.log())[1]), signal.SIGKILL)
        assert survivor.set("key", "value") == b"STORED"
    assert script.terminate() == 0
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
