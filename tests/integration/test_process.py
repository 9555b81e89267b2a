"""Running in the background, the pid file, users, limits and systemd."""

import contextlib
import os
import pwd
import re
import resource
import select
import signal
import socket
from pathlib import Path

import pytest

from support import PATIENCE, Connection, TextClient, daemon_path, require_program, wait_for
from support.cluster import AS_THIS_USER, LOOPBACK
from support.process import sanitizer_report


def has_ended(handle):
    return bool(select.select([handle], [], [], PATIENCE)[0])


class Service:
    """A daemon that is run with -d. It is not our child, so a pidfd keeps hold of it."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.address = (LOOPBACK, cluster.port())
        self.pid_file = cluster.directory / "pid"
        self.log = cluster.directory / "log"
        self.handle = None

    def run(self, *flags, log=True):
        done = self.cluster.run(
            daemon_path(), *AS_THIS_USER, "-l", LOOPBACK, "-p", self.address[1], "-X", 0,
            "-P", self.pid_file, *(["--logfile", self.log] if log else []), *flags)
        if done.returncode == 0 and self.pid_file.exists():
            self.handle = os.pidfd_open(int(self.pid_file.read_text()))
            self.cluster.defer(self.end, self.handle)
        return done

    def end(self, handle):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(handle, signal.SIGTERM)
        assert has_ended(handle)
        os.close(handle)
        assert not (self.log.exists() and sanitizer_report(self.log.read_text()))

    def pid(self):
        with TextClient(self.address) as client:
            return client.stats()["pid"]


@pytest.fixture
def service(cluster):
    return Service(cluster)


def process_status(node, name):
    status = Path(f"/proc/{node.pid}/status").read_text()
    return re.search(rf"^{name}:(.*)", status, re.M)[1].split()


def process_limit(node, name):
    """(soft, hard)"""
    limits = Path(f"/proc/{node.pid}/limits").read_text()
    return re.search(rf"^Max {name} +(\w+) +(\w+)", limits, re.M).groups()


def with_limit(which, soft, hard):
    return {"preexec_fn": lambda: resource.setrlimit(which, (soft, hard))}


@pytest.mark.parametrize("log", [False, True])
def test_the_command_returns_once_the_port_is_open(cluster, service, log):
    # Looking for a peer that is not there keeps the port closed for a moment.
    done = service.run("-d", "-X", cluster.port(), "-x", f"{LOOPBACK}:{cluster.port()}", log=log)
    assert (done.returncode, done.stdout) == (0, "")
    assert service.pid_file.read_text() == f"{service.pid()}\n"
    assert os.getsid(service.pid()) == service.pid()


def test_the_log_file_has_the_lines_from_before_and_after_the_start(cluster, service):
    service.log.write_text("earlier\n")
    assert service.run("-d", "-vv", "-X", cluster.port()).returncode == 0
    with TextClient(service.address) as client:
        client.get("logged-key")
    wait_for(lambda: "logged-key" in service.log.read_text(), "the request in the log")
    assert service.log.read_text().startswith("earlier\n")
    assert service.log.read_text().count("replication: listen") == 1


@pytest.mark.parametrize("stop", ["stop", "shutdown"])
def test_start_restart_and_stop(cluster, service, stop):
    assert service.run("-d", "restart").returncode == 0
    first, first_handle = service.pid(), service.handle

    again = service.run("-d", "start", "-p", cluster.port())
    assert again.returncode > 0 and f"already running as process {first}" in again.stderr
    assert service.run("-d", "restart", "-m", "lots").returncode > 0
    assert service.pid_file.read_text() == f"{first}\n" and service.pid() == first

    assert service.run("-d", "restart").returncode == 0
    assert service.pid() != first and has_ended(first_handle)

    assert service.run("-d", stop).returncode == 0
    assert not service.pid_file.exists()
    with pytest.raises(ConnectionRefusedError):
        Connection(service.address)
    again = service.run("-d", stop)
    assert again.returncode == 1 and "not running" in again.stderr


def test_a_stale_pid_is_never_signalled(cluster, service):
    bystander = cluster.node()
    service.pid_file.write_text(f"{bystander.pid}\n")
    done = service.run("-d", "stop")
    assert done.returncode == 1 and "not running" in done.stderr
    assert service.run("-d", "restart").returncode == 0
    assert service.pid_file.read_text() == f"{service.pid()}\n"
    assert bystander.connect().set("key", "value") == b"STORED"


def test_the_pid_file_is_not_written_through_a_link(cluster, service):
    other = cluster.directory / "other"
    other.write_text("precious")
    service.pid_file.symlink_to(other)
    done = service.run("-d")
    assert done.returncode > 0 and "cannot write the pid file" in done.stderr
    assert other.read_text() == "precious"


@pytest.mark.parametrize("action, verb", [("install", "enable"), ("uninstall", "disable")])
def test_install_names_the_systemctl_command(service, action, verb):
    done = service.run("-d", action)
    assert done.returncode == 1 and f"systemctl {verb} --now twincached" in done.stderr


@pytest.mark.root
@pytest.mark.parametrize("flags, cause", [([], "without -u"), (["-u", "no-one"], "no such user")])
def test_root_needs_a_user(cluster, flags, cause):
    done = cluster.run(daemon_path(), "-d", "-l", LOOPBACK, "-p", cluster.port(), "-X", 0, *flags)
    assert done.returncode > 0 and cause in done.stderr


@pytest.mark.root
@pytest.mark.parametrize("flag", ["-unobody", "-u 11211"])
def test_gives_up_root(cluster, flag):
    nobody = pwd.getpwnam("nobody")
    user, group = (11211, 11211) if "11211" in flag else (nobody.pw_uid, nobody.pw_gid)
    pid_file = cluster.directory / "pid"
    # -r keeps the process traceable by its own user, which LeakSanitizer needs.
    node = cluster.node(flag, "-r", "-P", pid_file, extra_groups=[0])
    assert process_status(node, "Uid") == [str(user)] * 4
    assert process_status(node, "Gid") == [str(group)] * 4
    assert "0" not in process_status(node, "Groups")
    node.terminate()
    assert pid_file.read_text() == ""


@pytest.mark.root
def test_the_user_is_ignored_when_not_root(cluster):
    program = cluster.directory / "twincached"
    program.write_bytes(Path(daemon_path()).read_bytes())
    program.chmod(0o755)
    node = cluster.node("-u", "no-one", program=program, user=11211)
    assert process_status(node, "Uid") == ["11211"] * 4


def test_raises_the_limits_for_connections_and_cores(cluster):
    node = cluster.node("-c", 500, **with_limit(resource.RLIMIT_NOFILE, 64, 1024))
    assert 500 < int(process_limit(node, "open files")[0]) <= 1024
    hard = resource.getrlimit(resource.RLIMIT_CORE)[1]
    node = cluster.node("-r", **with_limit(resource.RLIMIT_CORE, 0, hard))
    assert len(set(process_limit(node, "core file size"))) == 1


def test_a_connection_limit_beyond_the_systems_is_refused(cluster):
    # Root may raise a hard limit, unless it gives that right away.
    unable = [require_program("setpriv"), "--bounding-set=-sys_resource"] if AS_THIS_USER else []
    done = cluster.run(*unable, daemon_path(), *AS_THIS_USER, "-l", LOOPBACK, "-p", cluster.port(),
                       "-X", 0, "-c", 2000, **with_limit(resource.RLIMIT_NOFILE, 1024, 1024))
    assert done.returncode > 0 and "the limit is 1024: lower -c or raise ulimit -n" in done.stderr


@pytest.mark.plain_only
def test_locks_memory_or_says_why_not(cluster):
    node = cluster.node("-k", "-m", 1024)
    locked = int(process_status(node, "VmLck")[0]) > 0
    assert locked != ("ulimit -l unlimited" in node.log())
    assert node.resident_bytes() < 256 * 1024 * 1024


def test_a_closed_standard_error_does_not_send_the_log_to_a_client(cluster):
    node = cluster.node("-vv", preexec_fn=lambda: os.closerange(0, 3))
    assert os.readlink(f"/proc/{node.pid}/fd/2") == "/dev/null"
    assert node.connect().set("key", "value") == b"STORED"


@pytest.mark.parametrize("abstract", [False, True])
def test_tells_systemd_and_stays_in_the_foreground(cluster, abstract):
    config = cluster.directory / "memcached.conf"
    config.write_text("-d\nlogfile /missing/memcached.log\n-P /missing/memcached.pid\n")
    path = str(cluster.directory / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + path if abstract else path)
        systemd.settimeout(PATIENCE)
        node = cluster.node("--config", config, wait=False,
                            env={"NOTIFY_SOCKET": "@" + path if abstract else path})
        while (message := systemd.recv(4096).decode()).startswith("EXTEND_TIMEOUT_USEC="):
            pass
        assert message == f"READY=1\nMAINPID={node.pid}\nSTATUS="
        assert node.accepts()
        node.terminate()
        assert systemd.recv(4096) == b"STOPPING=1"
    assert "cannot open the log file" in node.log()
