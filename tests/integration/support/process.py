"""A child process whose output is kept, and whose end is checked."""

import os
import re
import signal
import subprocess
from pathlib import Path

from .waiting import PATIENCE, wait_for

SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|FATAL|SUMMARY): \w+Sanitizer|: runtime error: ")


def sanitizer_report(output):
    """The first report in a program's output, or None."""
    found = SANITIZER_REPORT.search(output)
    return found and output[output.rfind("\n", 0, found.start()) + 1:][:8000]


class Process:
    """`command` may be changed between runs. A `checked` process must run until the test ends it,
    and then exit with 0. Other options go to subprocess.Popen."""

    def __init__(self, command, log_path, host=None, env=None, checked=False,
                 stop_signal=signal.SIGTERM, **options):
        self.command = list(command)
        self.log_path = log_path
        self.host = host
        self.env = env or {}
        self.checked = checked
        self._stop_signal = stop_signal
        self._options = options
        self._final_log = None
        self._child = None
        self._end_expected = False
        self._log_start = 0
        log_path.touch()

    def __str__(self):
        return " ".join([self.log_path.stem, *map(str, self.command[1:])])

    @property
    def pid(self):
        return self._child.pid

    @property
    def running(self):
        return self._child is not None and self._child.poll() is None

    def launch(self):
        assert not self.running
        assert not (fault := self.fault()), fault
        command = [*(self.host.prefix if self.host else []), *map(str, self.command)]
        self._log_start = self.log_path.stat().st_size
        self._end_expected = False
        with self.log_path.open("ab") as log:
            self._child = subprocess.Popen(
                command, stdout=log, stderr=log, env={**os.environ, **self.env},
                **{"stdin": subprocess.DEVNULL, **self._options})
        return self

    def log(self, this_run=False):
        """Standard output and error, of all runs or of the latest."""
        data = self.log_path.read_bytes() if self._final_log is None else self._final_log
        return data[self._log_start if this_run else 0:].decode(errors="replace")

    def wait_log(self, text, count=1):
        wait_for(lambda: self.log(this_run=True).count(text) >= count, f"{text!r} from {self}")

    def send_signal(self, number):
        assert self.running, f"{self} has ended with status {self._child.returncode}"
        self._child.send_signal(number)

    def wait(self):
        """The exit status of a process that the test expects to end."""
        status = self._child.wait(PATIENCE)
        self._end_expected = True
        return status

    def kill(self):
        self.send_signal(signal.SIGKILL)
        self.wait()

    def terminate(self, number=signal.SIGTERM):
        """Asks for an orderly end, also of a frozen process, and returns the exit status."""
        self.resume()  # first: a SIGCONT during the exit would upset LeakSanitizer's tracer
        self.send_signal(number)
        status = self.wait()
        assert status == 0 or not self.checked, f"{self} exited with status {status}"
        return status

    def freeze(self):
        """SIGSTOP. Returns once every thread has stopped."""
        self.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self.send_signal(signal.SIGCONT)

    def resident_bytes(self, peak=False):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)[1]) * 1024

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def fault(self):
        """What went wrong with a process that is not running, or None."""
        if report := sanitizer_report(self.log()):
            return f"{self} made a sanitizer report:\n{report}"
        if self._child and self.checked and not self._end_expected:
            return f"{self} ended by itself with status {self._child.returncode}"
        return None

    def close(self):
        try:
            if self.running:
                self.terminate(self._stop_signal)
        finally:
            if self.running:
                self.kill()
            self._final_log = self.log_path.read_bytes()  # the report outlives the file
            assert not (fault := self.fault()), fault
