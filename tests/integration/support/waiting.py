"""Waiting for conditions rather than for fixed times."""

import time
from concurrent.futures import ThreadPoolExecutor

# Seconds. Only a failing test waits this long, so it allows for a loaded machine and sanitizers.
PATIENCE = 60.0


def wait_for(condition, what=None, timeout=PATIENCE):
    """Returns the first true value of condition(). `what` is text, or a function that gives it."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    pause = 0.002
    while True:
        value = condition()
        if value:
            return value
        if time.monotonic() > deadline:
            text = what() if callable(what) else what or "the condition"
            raise AssertionError(f"waited {timeout} s for {text}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)


def in_parallel(*functions):
    """Runs each function in a thread. Returns their results, or raises the first one's error."""
    with ThreadPoolExecutor(len(functions)) as pool:
        return [future.result() for future in [pool.submit(function) for function in functions]]
