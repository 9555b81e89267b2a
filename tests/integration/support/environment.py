"""What is under test, and what this machine offers."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[3]


def daemon_path():
    path = os.environ.get("TWINCACHED", "")
    if not os.path.isfile(path):
        pytest.fail("set TWINCACHED to the daemon to test, or use tests/run.sh", pytrace=False)
    return os.path.abspath(path)


def _find_sanitizer():
    path = Path(os.environ.get("TWINCACHED", ""))
    image = path.read_bytes() if path.is_file() else b""
    if b"__asan_init" in image:
        return "address"
    return "thread" if b"__tsan_init" in image else None


# "address", "thread" or None
SANITIZER = _find_sanitizer()


def require(condition, reason):
    """Skips a test that this machine cannot run. In CI that is a failure."""
    if condition:
        return
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI skips nothing", pytrace=False)
    pytest.skip(reason)


def require_program(name):
    """The program's path. An ordinary user's PATH lacks the sbin directories."""
    path = shutil.which(name, path=f"/usr/bin:/usr/sbin:/bin:/sbin:{os.environ['PATH']}")
    require(path, f"needs {name}")
    return path
