"""The Debian package, installed with apt and run by systemd."""

import re
import shutil

import pytest

from machine import Machine
from roots import cached, shell
from support import ROOT, wait_for
from support.cluster import AS_THIS_USER
from support.deployment import NODE_ADDRESSES, example_host
from support.manual import dead_links
from support.workloads import make_items

LAST_RELEASE = "c986104"
CLIENT_PORT = ("127.0.0.1", 11211)
CONFIG = "/etc/twincached.conf"
QUICK_BUILD = {"DEB_BUILD_OPTIONS": "noopt noautodbgsym parallel=2", "DEB_CFLAGS_STRIP": "-g"}
ITEMS = make_items("item", 20000)


@pytest.fixture(scope="module")
def packages(source, tmp_path_factory):
    """A directory with new.deb and old.deb."""
    def build_last_release(directory):
        shell(f"""mkdir tree; cd tree; git -C "$ROOT" archive {LAST_RELEASE} | tar --extract
              autoreconf --install; ./configure; make deb; mv *.deb ../old.deb; rm -r "$PWD" """,
              directory, ROOT=ROOT, **QUICK_BUILD)

    directory = tmp_path_factory.mktemp("packages")
    directory.chmod(0o755)
    shell(f"{source}/configure; make deb; mv *.deb new.deb", directory, **QUICK_BUILD)
    shutil.copy(cached("release", LAST_RELEASE, build_last_release) / "old.deb", directory)
    return directory


@pytest.fixture
def machine(cluster, network, packages):
    made = Machine(cluster, example_host(network, NODE_ADDRESSES[0]), packages)
    made.run("apt-get update")
    return made


def install(machine, package):
    machine.run("apt-get install --yes --reinstall -o Dpkg::Options::=--force-confold"
                f" /srv/files/{package}")


def connect(machine):
    return machine.host.connect(CLIENT_PORT)


def state(machine):
    with connect(machine) as client:
        return client.stats("replication")["state"]


def store_items(machine):
    with connect(machine) as client:
        client.set_many(ITEMS)


def assert_has_items(machine):
    with connect(machine) as client:
        assert client.get_many(ITEMS) == ITEMS


def configure_pair(machine):
    """As docs/operations.md says, with every setting that the packaged file suggests for a pair."""
    machine.run(rf"""install -m 640 -g twincached /dev/null /etc/twincached.secret
        echo 'the secret of this test pair' >/etc/twincached.secret
        sed -Ei 's/^#(-x|--peer|--sync|--metrics)/\1/' {CONFIG}""")


def start_peer(machine, network):
    own, other = reversed(NODE_ADDRESSES)
    secret = shutil.copy(machine.root / "etc/twincached.secret", machine.cluster.directory)
    return machine.cluster.daemon(*AS_THIS_USER, "-v", "-x", other, "--peer-secret-file", secret,
                                  address=(own, 11211), host=example_host(network, own))


def test_lintian_finds_no_error(packages):
    shell("lintian --allow-root --fail-on error new.deb", packages)


def test_it_can_be_installed_beside_memcached(packages):
    files = shell("dpkg-deb --fsys-tarfile new.deb | tar --list", packages).split()
    ours = {name.removeprefix(".") for name in files if not name.endswith("/")}
    assert "/usr/bin/twincached" in ours
    assert not ours & set(shell("dpkg --listfiles memcached").split())
    assert shell("dpkg-deb --field new.deb Conflicts Breaks", packages) == ""


def test_the_manual_has_no_dead_link(packages, tmp_path):
    shell(f"dpkg-deb --extract new.deb {tmp_path}", packages)
    assert (tmp_path / "usr/share/man/man1/twincached.1.gz").is_file()
    assert dead_links(tmp_path / "usr/share/doc/twincached") == []


def test_install_start_crash_and_purge(machine):
    install(machine, "new.deb")
    assert (machine.unit("ActiveState"), machine.unit("UnitFileState")) == ("inactive", "disabled")
    assert machine.run("systemd-analyze verify --man=no /lib/systemd/system/twincached* 2>&1") == ""
    machine.run("systemd-analyze security --offline=yes --threshold=20"
                " /lib/systemd/system/twincached.service")

    machine.run("systemctl enable --now twincached")
    store_items(machine)
    with connect(machine) as client:
        assert "mem_requested" not in str(client.stats("slabs"))
    assert "master" in machine.run(f"twincached --config {CONFIG} -d status")
    listening = machine.host.run("ss", "-Hltun").splitlines()
    assert sorted(line.split()[4] for line in listening) == ["127.0.0.1:11211", "127.0.0.1:11212"]
    status = machine.run(f"cat /proc/{machine.unit('MainPID')}/status")
    status = dict(re.findall(r"^(\w+):\s+(\w+)", status, re.MULTILINE))
    assert status["Uid"] == machine.run("id -u twincached")
    assert (int(status["CapBnd"], 16), status["NoNewPrivs"], status["Seccomp"]) == (0, "1", "2")

    machine.run("systemctl kill --signal KILL twincached")
    wait_for(lambda: (machine.unit("NRestarts"), machine.unit("ActiveState")) == ("1", "active"),
             "a restart")

    machine.run("apt-get purge --yes twincached")
    assert machine.host.run("ss", "-Hltun") == ""
    assert machine.run("find /etc /var/lib -maxdepth 4 -name 'twincached*'") == ""


def test_it_keeps_trying_until_its_address_is_up(machine):
    install(machine, "new.deb")
    machine.run(f"echo '-l 192.0.2.50' >>{CONFIG}; systemctl start --no-block twincached")
    # By default systemd gives up after five.
    wait_for(lambda: int(machine.unit("NRestarts")) > 6, machine.journal)
    assert "cannot listen on 192.0.2.50:11211" in machine.journal()
    machine.host.ip(f"address add 192.0.2.50/24 dev {machine.host.interface}")
    wait_for(lambda: machine.unit("ActiveState") == "active", machine.journal)
    store_items(machine)


def test_an_upgrade_from_the_last_release_keeps_the_cache(machine, network):
    install(machine, "old.deb")
    configure_pair(machine)
    machine.run("systemctl enable --now twincached")
    store_items(machine)
    peer = start_peer(machine, network)
    wait_for(lambda: state(machine) == "paired", machine.journal)
    old_process, config = machine.unit("MainPID"), machine.run(f"cat {CONFIG}")

    install(machine, "new.deb")
    assert (machine.unit("MainPID"), machine.unit("UnitFileState")) == (old_process, "enabled")
    assert machine.unit("NeedDaemonReload") == "no"
    assert machine.run(f"cat {CONFIG}") == config
    assert machine.attempt(f"cmp /proc/{old_process}/exe /usr/bin/twincached").returncode == 1

    machine.run("systemctl restart twincached")
    machine.run(f"cmp /proc/{machine.unit('MainPID')}/exe /usr/bin/twincached")
    peer.kill()  # at once: the restart has returned, so the copy must be complete
    assert_has_items(machine)


def test_a_restart_keeps_the_items_in_the_state_file(machine):
    install(machine, "new.deb")
    machine.run("systemctl start twincached")
    store_items(machine)
    machine.run("systemctl restart twincached")
    assert_has_items(machine)

    machine.run("systemctl stop twincached")
    assert machine.unit("Result") == "success"
    assert machine.run("stat --format '%U %a' /var/lib/twincached/state") == "twincached 600"
    machine.run("systemctl start twincached")
    assert_has_items(machine)

    machine.run("apt-get purge --yes twincached; test ! -e /var/lib/twincached")


def test_a_reload_applies_a_good_file_and_refuses_a_bad_one(machine, network):
    install(machine, "new.deb")
    configure_pair(machine)
    machine.run("systemctl start twincached")
    store_items(machine)
    process = machine.unit("MainPID")

    machine.run(f"echo '--treads 2' >>{CONFIG}")
    assert machine.attempt("systemctl reload twincached").returncode != 0
    wait_for(lambda: "--treads: unknown option" in machine.journal(), machine.journal)

    machine.run(f"""sed -i /treads/d {CONFIG}
        echo 'a secret that the daemon has yet to read' >/etc/twincached.secret
        systemctl reload twincached""")
    peer = start_peer(machine, network)
    peer.wait_replication(state="paired")
    assert peer.stats()["curr_items"] == len(ITEMS)
    assert machine.unit("MainPID") == process


def test_the_witness_runs_under_its_own_unit(cluster, machine):
    install(machine, "new.deb")
    machine.run("systemctl start twincached-witness")
    pair = [cluster.daemon(*AS_THIS_USER, "-l", "127.0.0.1", "-p", port, "-x", "127.0.0.1",
                           "--witness", "127.0.0.1:11213", address=("127.0.0.1", port),
                           host=machine.host, wait=False) for port in (11311, 11312)]
    for node in pair:
        node.wait_ready().wait_replication(witness_active=1, witness_recorded=1)
    for node in pair:
        node.kill()
    machine.run("""test -s /var/lib/twincached-witness/record
        apt-get purge --yes twincached
        test ! -e /var/lib/twincached-witness""")
    assert machine.host.run("ss", "-Hltun") == ""
