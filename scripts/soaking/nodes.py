"""An ezauthz node, and what its admin listener tells."""

import json
import re
import secrets
import subprocess

from .fixtures import PipeReader
from .processes import PATIENCE, Broken, Program, call, reserve_port

ADMIN_KEY = secrets.token_hex(16)


class Node(Program):
    OPEN_FILES = 1024

    def __init__(self, name, binary, folder, cleanup):
        super().__init__(name, folder, cleanup)
        self.binary = binary
        self.port, self.admin, self.public = (reserve_port(cleanup) for _ in range(3))
        self.own_variable = name.upper().replace("-", "_")
        self.log_reader = PipeReader(f"{name}-stderr", folder, cleanup)
        self.decision_reader = PipeReader(f"{name}-decisions", folder, cleanup)
        self.log = self.log_reader.log

    def configure(self, settings, etcd):
        own = {
            "listen": f"127.0.0.1:{self.public}",
            "authz": {"listen": f"127.0.0.1:{self.port}"},
            "admin": {
                "listen": f"127.0.0.1:{self.admin}",
                "key": ADMIN_KEY,
                "store": {"etcd": {"endpoints": [etcd.url]}},
            },
        }
        draft = self.folder / "config.new"
        draft.write_text(json.dumps(settings | own, indent=2))
        draft.replace(self.folder / "config.yaml")

    def variables(self, vault):
        return {"VAULT_ADDR": vault.url, "VAULT_TOKEN": vault.token, self.own_variable: "apikey"}

    def start(self, vault):
        script = f'ulimit -n {self.OPEN_FILES}; exec "$0" serve > "$1" 2> "$2"'
        pipes = self.decision_reader.pipe, self.log_reader.pipe
        self.spawn("sh", "-c", script, self.binary, *pipes, **self.variables(vault))
        self.wait_until("be ready", lambda: call(self.admin, "GET", "/readyz")[0] == 200)

    def drain(self):
        self.check_running()
        self.child.terminate()
        try:
            status = self.child.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            raise Broken(f"{self.name} still runs {PATIENCE} seconds after SIGTERM") from None
        if status:
            raise Broken(f"{self.name} exited with {status} after SIGTERM")

    def ask(self, method, path, body=None):
        return call(self.admin, method, f"/apisix/admin/{path}", body, {"x-api-key": ADMIN_KEY})

    def expect(self, status, method, path, body=None):
        got, text = self.ask(method, path, body)
        if got != status:
            raise Broken(f"{self.name} answered {method} {path} with {got}, not {status}: {text}")

    def series(self, name):
        text = call(self.admin, "GET", "/metrics")[1]
        return re.findall(rf"^ezauthz_{name}(\{{.*\}})? (\S+)$", text, re.MULTILINE)

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        found = self.series(name)
        return sum(float(value) for has, value in found if all(label in has for label in wanted))

    def file_digest(self):
        return re.search(r'revision="([^."]*)', self.series("config_info")[0][0])[1]
