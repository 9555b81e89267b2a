"""Debian systems made from this machine's own apt sources, and kept in the build root.

Only making them needs the network. The root has a repository of its own in a directory, from which
apt installs whatever the Dockerfile and the package ask for."""

import fcntl
import hashlib
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

from support import ROOT, require_program

CACHE = Path(os.environ.get("BUILD_ROOT") or ROOT / ".build") / "debian"
BUILD_PATIENCE = 1200
REPOSITORY = "/srv/packages"

MAKE_REPOSITORY = f"""set -e
mkdir -p "$1{REPOSITORY}/partial" && cd "$1{REPOSITORY}"
APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -qq --download-only -o Dir::Cache::Archives="$PWD" \
    install $PACKAGES
rm -r partial lock
dpkg-scanpackages . >Packages 2>/dev/null
rm -f "$1"/etc/apt/sources.list.d/*
echo 'deb [trusted=yes] file:{REPOSITORY} ./' >"$1/etc/apt/sources.list"
: >"$1/etc/resolv.conf"
"""


def shell(script, directory="/", **variables):
    """The output of a script that must succeed."""
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script], cwd=directory, stdin=subprocess.DEVNULL,
        env={**os.environ, **{name: str(value) for name, value in variables.items()}},
        capture_output=True, errors="replace", timeout=BUILD_PATIENCE)
    assert done.returncode == 0, f"{script}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def cached(name, recipe, make):
    """The directory that make(directory) has filled. A changed recipe makes it anew."""
    made = CACHE / f"{name}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not made.exists():
            for outdated in CACHE.glob(f"{name}-*"):
                shutil.rmtree(outdated)
            unfinished = CACHE / f"{name}-unfinished"
            unfinished.mkdir()
            make(unfinished)
            unfinished.rename(made)
    return made


def bootstrap(name, *options, **variables):
    """A root of this machine's release, so that programs which were built here run in it."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    sources = [file for pattern in ("sources.list", "*.d/*.list", "*.d/*.sources")
               for file in sorted(Path("/etc/apt").glob(pattern))
               if re.search(r"^(deb |Types:)", file.read_text(), re.MULTILINE)]

    def make(directory):
        # Its mounts stay in their own namespace, so that none outlives an interrupted run.
        subprocess.run(["unshare", "--mount", require_program("mmdebstrap"), "--quiet", *options,
                        release, directory, *sources], env={**os.environ, **variables},
                       stdin=subprocess.DEVNULL, check=True, timeout=BUILD_PATIENCE)

    return cached(name, (release, options, variables), make)


def packages_of(*lists):
    return [word for name in lists
            for word in re.sub("#.*", "", (ROOT / name).read_text()).split()]


def system_root():
    """Has apt and systemd installed, and nothing that twincached brings in."""
    packages = ["adduser", *packages_of("deploy/build-packages.txt")]
    return bootstrap("system", "--variant=apt", "--include=systemd", "--dpkgopt=force-unsafe-io",
                     "--customize-hook=" + "; ".join(MAKE_REPOSITORY.splitlines()),
                     PACKAGES=" ".join(packages))


def library_root(architecture):
    """The libraries that the daemon and its unit tests link with, only unpacked."""
    libraries = [name for name in packages_of("deploy/build-packages.txt") if name.endswith("-dev")]
    return bootstrap(architecture, "--variant=extract", f"--architectures={architecture}",
                     "--include=" + ",".join(libraries + packages_of("tests/unit/packages.txt")))
