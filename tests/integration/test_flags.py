"""Command lines that people use with memcached and repcached, and wrong ones."""

import os
import socket
import stat

import pytest

from support import ROOT, daemon_path, wait_paired
from support.cluster import AS_THIS_USER, LOOPBACK

MEGABYTE = 1024 * 1024
DEFAULT = (LOOPBACK, 11211)


def open_ports(host):
    """{"tcp 127.0.0.1:11211", ...}"""
    rows = map(str.split, host.run("ss", "-Hlntu").splitlines())
    return {f"{row[0]} {row[4]}" for row in rows}


def start_on(cluster, host, *flags, address=DEFAULT):
    return cluster.daemon(*AS_THIS_USER, *flags, address=address, host=host)


@pytest.mark.parametrize("flags, settings", [
    (["-m", "64m"], {"maxbytes": 64 * MEGABYTE}),
    (["-m", "128M", "-uroot", "-vvvv", "-R", "2000", "-U", "0"],
     {"maxbytes": 128 * MEGABYTE, "verbosity": 4, "reqs_per_event": 2000, "udpport": 0}),
    (["-m 8192", "-I 5m"], {"maxbytes": 8192 * MEGABYTE, "item_size_max": 5 * MEGABYTE}),
    (["--memory-limit=32", "--conn-limit=50", "--threads=2", "--listen-backlog=7"],
     {"maxbytes": 32 * MEGABYTE, "maxconns": 50, "num_threads": 2, "tcp_backlog": 7}),
    (["-m", "8", "-M", "-C", "-F", "-A", "-L", "-k", "-r", "-W", "-D", "/", "-f", "1.25", "-n",
      "48", "-B", "ascii", "--disable-dumping"],
     {"evictions": "off", "cas_enabled": "no", "flush_enabled": "no", "shutdown_command": "yes",
      "stat_key_prefix": "/", "detail_enabled": "yes", "growth_factor": "1.25", "chunk_size": 48,
      "binding_protocol": "ascii", "dump_enabled": "no"}),
    (["-o", "modern,no_modern,track_sizes,hash_algorithm=murmur3,hashpower=20,idle_timeout=60",
      "--extended=slab_reassign,slab_automove=1,lru_crawler,lru_maintainer,maxconns_fast",
      "-o", "idle_timeout=600"], {"idle_timeout": 600}),
    (["-m", "1", "-I", "1k", "-f", "1000", "-n", "1048576", "-t", "1", "-R", "1"],
     {"maxbytes": MEGABYTE, "item_size_max": 1024}),
    (["-f", "1.0001", "-n", "1"], {"chunk_size": 1}),
], ids=lambda value: " ".join(value)[:40] if isinstance(value, list) else "")
def test_flags_reach_the_daemon(cluster, flags, settings):
    client = cluster.node(*flags).connect()
    assert settings.items() <= client.stats("settings").items()
    assert client.set("key", "value") == b"STORED"
    assert client.get("key") == b"value"


@pytest.mark.parametrize("line, ports", [
    ("", "0.0.0.0:11211 [::]:11211 0.0.0.0:11212 [::]:11212"),
    ("-l 127.0.0.1 -l ::1", "127.0.0.1:11211 [::1]:11211 127.0.0.1:11212 [::1]:11212"),
    ("-l ::", "[::]:11211 [::]:11212"),
    ("-l [::1] --port=5000 -X 0", "[::1]:5000"),
    ("-l 127.0.0.1:5000,127.0.0.2:5001",
     "127.0.0.1:5000 127.0.0.2:5001 127.0.0.1:11212 127.0.0.2:11212"),
    ("-l 127.0.0.1 --peer-listen 127.0.0.2 -X 6000:6001", "127.0.0.1:11211 127.0.0.2:6000"),
    ("-l 127.0.0.1 -p 11212", "127.0.0.1:11212"),
    ("-l 127.0.0.1 -x 127.0.0.1 -X 0:6000", "127.0.0.1:11211"),
])
def test_opens_exactly_these_ports(cluster, network, line, ports):
    host = network.host()
    name, _, port = ports.split()[0].rpartition(":")
    name = {"0.0.0.0": LOOPBACK, "[::]": "::1"}.get(name, name.strip("[]"))
    node = start_on(cluster, host, *line.split(), address=(name, int(port)))
    assert node.connect().set("key", "value") == b"STORED"
    assert open_ports(host) == {f"tcp {port}" for port in ports.split()}


def test_a_unix_socket_alone_opens_no_port(cluster, network):
    host, path = network.host(), cluster.directory / "cache.sock"
    node = start_on(cluster, host, "-s", path, "-a", "0660", "-p", 5000, address=path)
    assert node.connect().set("key", "value") == b"STORED"
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    assert open_ports(host) == set()


def test_repcached_flags_pair_on_the_default_ports(cluster, network):
    first, second = network.host(), network.host()
    master = start_on(cluster, first, "-q", 8192)
    assert master.connect().set("key", "value") == b"STORED"
    slave = start_on(cluster, second, "-x", first.address, "-X", 11212, "-q", 8192)
    wait_paired(master, slave)
    assert slave.connect().get("key") == b"value"


def test_starts_from_a_file_in_debians_format(cluster):
    port, pid_file, log = cluster.port(), cluster.directory / "pid", cluster.directory / "log"
    config = cluster.directory / "memcached.conf"
    config.write_text(f"\ufeff# Memory\r\n-m\t128 \r\n-c 50\r\nlogfile '{log}'\r\n-p {port}\r\n"
                      f"-l {LOOPBACK}\r\n-P \"{pid_file}\"\r\n-X 0\r\n-vv\r\n")
    node = cluster.daemon(*AS_THIS_USER, "-c", 60, "--config", config, address=(LOOPBACK, port))
    settings = node.stats("settings")
    assert (settings["maxbytes"], settings["maxconns"]) == (128 * MEGABYTE, 60)
    assert pid_file.read_text() == f"{node.pid}\n"
    node.terminate()
    assert log.read_text() and not node.log()
    assert not pid_file.exists()


@pytest.mark.parametrize("mode", [[], ["-d"], ["--logfile", "log"], ["-d", "--logfile", "log"]],
                         ids=" ".join)
@pytest.mark.parametrize("line, cause", [
    ("-m lots", "-m lots: expected a whole number"),
    ("--config typo.conf", "typo.conf, line 2: --treads: unknown option"),
    ("-p {taken}", "Address already in use"),
    ("-X {taken}", "Address already in use"),
    ("--metrics-listen 127.0.0.1:{taken}", "Address already in use"),
    ("-s missing/socket", "missing/socket"),
    ("-Y missing", "cannot read -Y missing: No such file"),
    ("-Z -o ssl_chain_cert=missing", "ssl_chain_cert missing: No such file"),
    ("-P missing/pid", "cannot write the pid file missing/pid: No such file"),
    ("--logfile missing/log", "cannot open the log file missing/log: No such file"),
])
def test_a_failure_to_start_is_one_line(cluster, mode, line, cause):
    (cluster.directory / "typo.conf").write_text("-m 64\n--treads 2\n")
    with socket.create_server((LOOPBACK, cluster.port())) as taken:
        done = cluster.run(
            daemon_path(), *AS_THIS_USER, "-l", LOOPBACK, "-p", cluster.port(), "-X", 0, "-P",
            "pid", *mode, *line.format(taken=taken.getsockname()[1]).split(), cwd=cluster.directory)
    if done.returncode == 0:
        cluster.run(daemon_path(), "-d", "stop", "-P", cluster.directory / "pid")
    assert done.returncode > 0
    assert cause in done.stderr and done.stderr.count("\n") == 1
    assert not os.path.exists(cluster.directory / "pid")


def test_prints_its_version_and_licence(cluster):
    version = cluster.run(daemon_path(), "-V", check=True).stdout.split()
    assert "AC_INIT([{}], [{}]".format(*version) in (ROOT / "configure.ac").read_text()
    assert "BSD 3-clause" in cluster.run(daemon_path(), "--license", check=True).stdout
