"""Waiting on conditions, so that no test depends on the machine's speed."""

import os
import time

# Seconds after which anything is taken to have hung.
TIMEOUT = int(os.environ.get("CSRAID_PATIENCE", 120))


def wait_for(condition, what, timeout=TIMEOUT):
    """Calls `condition` until it returns something true, and returns that."""
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.3, 0.05)
    return result
