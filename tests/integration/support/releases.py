"""Earlier releases of the daemon, built from the project's history and kept in the build root."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

from .environment import ROOT, require

BUILD = """git -C "$0" archive "$1" | tar --extract
autoreconf --install
./configure CFLAGS=-O0
make --jobs 2 twincached"""


def release_path(commit):
    known = shutil.which("git") and subprocess.run(
        ["git", "-C", ROOT, "cat-file", "-e", f"{commit}^{{commit}}"],
        capture_output=True).returncode == 0
    require(known, f"needs the project's git history, with commit {commit}")
    releases = Path(os.environ.get("BUILD_ROOT") or ROOT / ".build") / "releases"
    releases.mkdir(parents=True, exist_ok=True)
    program, tree = releases / f"twincached-{commit}", releases / commit
    with open(releases / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in parallel
        if not program.exists():
            shutil.rmtree(tree, ignore_errors=True)
            tree.mkdir()
            built = subprocess.run(["bash", "-eo", "pipefail", "-c", BUILD, ROOT, commit], cwd=tree,
                                   capture_output=True, text=True)
            assert built.returncode == 0, built.stderr[-4000:]
            (tree / "twincached").rename(program)
            shutil.rmtree(tree)
    return program
