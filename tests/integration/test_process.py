"""Running in the background, the pid file, users, limits and systemd."""

import contextlib
import os
import pwd
import re
import resource
import select
import shutil
import signal
import socket
from pathlib import Path

import pytest

from support import PATIENCE, Connection, TextClient, daemon_path, require_program, wait_for
from support.certificates import tls_flags
from support.cluster import AS_THIS_USER, LOOPBACK
from support.links import SECRET, guard
from support.process import sanitizer_report
from support.workloads import fill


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


BAD_FILES = [
    ("-Y missing", 1, "cannot read -Y missing: No such file"),
    ("-Y /dev/null", 1, "/dev/null has no USER:PASSWORD line"),
    ("-Z -o ssl_chain_cert=missing", 1, "ssl_chain_cert missing: No such file"),
    ("-s missing/socket", 1, "cannot listen on missing/socket: No such file"),
    ("-e missing/state", 1, "cannot use the state file missing/state"),
    ("-X 1 --peer-secret-file /dev/null", 64, "has 0 bytes"),
    ("--config missing", 64, "cannot read --config missing: No such file"),
    ("--logfile missing/log", 71, "cannot open the log file missing/log: No such file"),
    ("--logfile /", 71, "cannot open the log file /: Is a directory"),
]


def test_check_fails_as_a_start_would(service):
    for line, status, cause in [*BAD_FILES, ("-P missing/pid", 71, "cannot write the pid file")]:
        done = service.run("--check", *line.split())
        assert (done.returncode, done.stderr.count("\n")) == (status, 1) and cause in done.stderr
        assert not service.pid_file.exists() and not service.log.exists()
    for line, status, _ in BAD_FILES:
        assert service.run(*line.split()).returncode == status


def test_check_starts_nothing_and_runs_beside_the_daemon(cluster, service, keys):
    (users := cluster.directory / "users").write_text("alice:sesame\n")
    done = service.run("--check", "-d", "-Y", users, *tls_flags(keys))
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert list(cluster.directory.iterdir()) == [users]
    with pytest.raises(ConnectionRefusedError):
        Connection(service.address)

    assert service.run("-d").returncode == 0
    first = service.pid()
    assert service.run("--check", "-d", "restart").returncode == 0
    assert service.pid() == first


def test_check_leaves_a_state_file_as_it_is(cluster, service):
    state = cluster.directory / "state"
    assert service.run("-d", "-e", state).returncode == 0
    with TextClient(service.address) as client:
        assert client.set("key", "value") == b"STORED"
    assert service.run("-d", "restart", "-e", state).returncode == 0
    with TextClient(service.address) as client:
        assert client.get("key") == b"value"
    assert service.run("-d", "stop").returncode == 0
    saved = state.read_bytes()
    assert service.run("--check", "-e", state).returncode == 0 and state.read_bytes() == saved
    state.write_text("somebody's letter")
    assert "it is not a state file" in service.run("--check", "-e", state).stderr


@pytest.mark.root
def test_check_reads_each_file_as_the_user_who_will(cluster, service):
    for name, text in (("users", "alice:sesame\n"), ("conf", "-m 32\n")):
        (cluster.directory / name).write_text(text)
        (cluster.directory / name).chmod(0o600)
    done = service.run("--check", "-ru", "nobody", "-Y", cluster.directory / "users")
    assert done.returncode == 1 and "Permission denied" in done.stderr
    done = service.run("--check", "-ru", "nobody", "--config", cluster.directory / "conf")
    assert done.returncode == 0 and "a reload will fail" in done.stderr


def test_a_restart_that_cannot_work_stops_nothing(service):
    assert service.run("-d").returncode == 0
    first = service.pid()
    for line, status, cause in [*BAD_FILES, ("-l 192.0.2.1", 1, "cannot listen on 192.0.2.1")]:
        done = service.run("-d", "restart", *line.split())
        assert done.returncode == status and cause in done.stderr
        assert service.pid() == first


def test_a_background_daemon_reopens_its_log(service):
    assert service.run("-d").returncode == 0
    service.log.unlink()
    signal.pidfd_send_signal(service.handle, signal.SIGHUP)
    wait_for(lambda: service.log.exists() and "Z reload: done" in service.log.read_text(), "a log")


def status_of(cluster, pid_file):
    """(exit status, first line, {field: value})"""
    done = cluster.run(daemon_path(), "-d", "status", "-P", pid_file)
    first, *rest = done.stdout.splitlines() or [done.stderr]
    return done.returncode, first, dict(re.split(": +", line, maxsplit=1) for line in rest)


@pytest.mark.concurrent
def test_status_describes_a_node_whatever_guards_its_ports(cluster, keys):
    pid_file = cluster.directory / "pid"
    (users := cluster.directory / "users").write_text("alice:sesame\n")
    master = cluster.node(*guard(cluster, SECRET), peer_port=cluster.port())
    fill(master, "key", 1000, size=2000)
    slave = cluster.node(*guard(cluster, SECRET), "-Y", users, *tls_flags(keys), "-P", pid_file,
                         peer=master)
    wait_for(lambda: status_of(cluster, pid_file)[2]["state"] == "paired", "the pair")
    status, first, fields = status_of(cluster, pid_file)
    assert (status, first) == (0, f"twincached is running as process {slave.pid}")
    assert {"role": "slave", "peer": f"{LOOPBACK}:{master.peer_port}, encrypted", "lag": "0 ms",
            "items": "1000", "memory": "1.9 of 64 MiB"}.items() <= fields.items()


def test_status_answers_while_the_client_ports_are_closed(cluster):
    pid_file = cluster.directory / "pid"
    with socket.create_server((LOOPBACK, cluster.port())) as source:
        node = cluster.node("-P", pid_file, "--import", "{}:{}".format(*source.getsockname()),
                            wait=False)
        source.settimeout(PATIENCE)
        with source.accept()[0]:
            status, _, fields = status_of(cluster, pid_file)
            node.terminate()
    assert status == 0 and "the client ports are closed" in fields["state"]


def test_status_exits_as_an_init_script_does(cluster):
    pid_file = cluster.directory / "pid"
    assert status_of(cluster, pid_file) == (3, "twincached is not running", {})
    node = cluster.node("-P", pid_file)
    assert status_of(cluster, pid_file)[0] == 0
    node.freeze()
    status, first, _ = status_of(cluster, pid_file)
    assert status == 4 and first.endswith("it does not answer")
    node.kill()
    assert status_of(cluster, pid_file)[:2] == (
        1, "twincached is not running, but has left its pid file")
    node.start().terminate()
    assert status_of(cluster, pid_file)[0] == 3
    assert status_of(cluster, "/dev/null/pid")[0] == 4


@pytest.mark.root
def test_status_is_not_for_other_users(cluster):
    cluster.node("-P", pid_file := cluster.directory / "pid")
    program = shutil.copy(daemon_path(), cluster.directory)
    done = cluster.run(program, "-d", "status", "-P", pid_file, user=11211)
    assert done.returncode == 4 and "only root and its own user" in done.stdout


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
