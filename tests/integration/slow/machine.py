"""A Debian system that boots with its own systemd, on a test's network host."""

import contextlib
import os
import re
from pathlib import Path

from roots import system_root
from support import require_program, wait_for


def own_cgroups():
    """The directories of this process in the hierarchies in which systemd keeps track of units."""
    mounts = {"name=systemd": ["systemd"], "": ["unified", ""]}
    found = [Path("/sys/fs/cgroup", mount, path.lstrip("/")) for kind, path in re.findall(
        r"^\d+:(.*?):(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)
        for mount in mounts.get(kind, [])]
    return [directory for directory in found if (directory / "cgroup.procs").exists()]


def remove_cgroup(directory):
    for inner, _, _ in os.walk(directory, topdown=False):
        os.rmdir(inner)


class Machine:
    """What it writes to its disk is gone after the test. `files` is its /srv/files."""

    def __init__(self, cluster, host, files):
        self.cluster = cluster
        self.host = host
        # Two systemds in one cgroup would take each other's processes for their own.
        cgroups = [parent / host.name for parent in own_cgroups()]
        for cgroup in cgroups:
            cgroup.mkdir()
            cluster.defer(remove_cgroup, cgroup)
        enter = "".join(f"echo $$ >'{cgroup}/cgroup.procs'; " for cgroup in cgroups)
        self.process = cluster.spawn(
            "sh", "-ec", enter + 'exec "$@"', "sh", require_program("systemd-nspawn"), "--boot",
            "--register=no", "--keep-unit", "--volatile=overlay", "--resolv-conf=off",
            f"--directory={system_root()}", f"--machine={host.name}",
            f"--network-namespace-path=/run/netns/{host.name}", f"--bind-ro={files}:/srv/files",
            # These could hold apt's lock just when a test needs it.
            "systemd.mask=apt-daily.timer", "systemd.mask=apt-daily-upgrade.timer")
        self.init = wait_for(self._find_init, "systemd to run")
        self.root = Path(f"/proc/{self.init}/root")
        wait_for(lambda: self.attempt("systemctl is-active multi-user.target").returncode == 0,
                 "the boot to finish")

    def _find_init(self):
        assert self.process.running, self.process.log()
        pid = self.process.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(OSError):
                if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                    return child
        return None

    def attempt(self, script):
        return self.cluster.run(
            "nsenter", "--all", f"--target={self.init}", "env", "--ignore-environment",
            "PATH=/usr/sbin:/usr/bin", "DEBIAN_FRONTEND=noninteractive", "sh", "-ec", script,
            timeout=300)

    def run(self, script):
        """The output of a script that must succeed."""
        done = self.attempt(script)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}\n{self.journal()}"
        return done.stdout.strip()

    def journal(self):
        return self.attempt("journalctl --unit twincached --output cat").stdout

    def unit(self, name):
        """A property of twincached.service."""
        return self.run(f"systemctl show --value --property {name} twincached")
