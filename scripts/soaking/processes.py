"""Child processes, their ports, and waiting for them."""

import http.client
import json
import os
import socket
import subprocess
import time
from contextlib import closing

# Twice the longest pause that the manual allows between retries.
PATIENCE = 60
# These would point a program at something outside the soak.
FOREIGN = ("AWS_", "ETCD_", "KUBERNETES_", "VAULT_")


class Broken(Exception):
    """The soak cannot go on."""


def wait_until(what, probe):
    """Gives the first true result. A connection that fails counts as a false one."""
    deadline, cause = time.monotonic() + PATIENCE, ""
    while time.monotonic() < deadline:
        try:
            if found := probe():
                return found
            cause = ""
        except (OSError, http.client.HTTPException) as error:
            cause = f": {error!r}"
        time.sleep(0.1)
    raise Broken(f"waited {PATIENCE} seconds for {what}{cause}")


def call(port, method, path, body=None, headers=None):
    """Gives the status and the text of the reply."""
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        connection.request(method, path, None if body is None else json.dumps(body), headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def reserve_port(cleanup):
    """A port that stays ours while its server is stopped, and refuses connections then.

    Linux lets a server listen beside a socket that is only bound, and gives the port to nobody else.
    """
    holder = cleanup.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]


class Program:
    """A program with a folder and a log, which both outlast its restarts."""

    def __init__(self, name, folder, cleanup):
        self.name = name
        self.folder = folder / name
        self.folder.mkdir()
        self.log = folder / f"{name}.log"
        self.child = None
        cleanup.callback(self.stop)

    def spawn(self, *command, **variables):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(FOREIGN)}
        fixed = {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "*", "no_proxy": "*"}
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                [str(part) for part in command],
                cwd=self.folder,
                env=inherited | fixed | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def wait_until(self, what, probe):
        def while_running():
            self.check_running()
            return probe()

        return wait_until(f"{self.name} to {what}", while_running)

    def check_running(self):
        if self.child.poll() is not None:
            last = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
            raise Broken(f"{self.name} exited with {self.child.returncode}:\n{last}")

    def stop(self):
        """Without warning, as in a crash."""
        if self.child:
            self.child.kill()
            self.child.wait()
