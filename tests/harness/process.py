"""A child process with a log. It is only ever signalled by its own id."""

import os
import re
import shlex
import signal
import subprocess

from .wait import TIMEOUT, wait_for


class Process:
    def __init__(self, argv, log_path, cwd, env):
        self.argv = [str(word) for word in argv]
        self.log_path = log_path
        # Set once a test has waited for it or signalled it; any other end is a crash.
        self.end_expected = False
        with open(log_path, "wb") as log:
            self._child = subprocess.Popen(
                # A reactor spins for ever, so it must die with pytest however that ends.
                ["setpriv", "--pdeathsig", "KILL", "env"]
                + [f"{name}={value}" for name, value in env.items()]
                + self.argv,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=cwd,
            )
        self.pid = self._child.pid

    def __str__(self):
        return shlex.join(self.argv)

    @property
    def log(self):
        """All that it has printed, on either stream."""
        return self.log_path.read_text(errors="replace")

    @property
    def running(self):
        return self._child.poll() is None

    def wait_for(self, condition, what):
        """As `harness.wait_for`, but gives up at once if the process ends."""

        def check():
            running = self.running
            result = condition()
            if not result and not running:
                code = self.wait()
                name = os.path.basename(self.argv[0])
                raise ChildProcessError(f"{name} exited with {code} before {what}:\n{self.log}")
            return result

        return wait_for(check, what)

    def wait_log(self, pattern):
        """Returns the match of a regular expression, once it is in the log."""
        return self.wait_for(lambda: re.search(pattern, self.log), f"{pattern!r} in the log")

    def wait(self, timeout=TIMEOUT):
        """Returns the exit code."""
        self.end_expected = True
        return self._child.wait(timeout)

    def send(self, number):
        self._child.send_signal(number)

    def stop(self, number=signal.SIGTERM):
        """Asks for a clean shutdown, which must succeed."""
        self.send(number)
        code = self.wait()
        assert code == 0, f"{self} exited with {code}"

    def kill(self):
        """kill -9, of a process that must not have died by itself."""
        self.send(signal.SIGKILL)
        code = self.wait()
        assert code == -signal.SIGKILL, f"{self} had already exited with {code}"

    def reap(self):
        """Ends it if need be. Returns whether it had crashed."""
        died = not self.end_expected and self._child.poll() not in (None, 0)
        self._child.kill()
        self.wait()
        return died
