"""A node with the embedded store, beside the fleet. It runs only during its fault."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .nodes import ADMIN_KEY, Node
from .processes import Broken, call, wait_until

BAD_CONFIGURATION = 78
GUARD = {"uri": "/guarded", "plugins": {"key-auth": {}}}
QUESTION = {
    "x-forwarded-method": "GET",
    "x-forwarded-proto": "http",
    "x-forwarded-host": "api.example.com",
    "x-forwarded-uri": "/guarded",
    "x-forwarded-for": "192.0.2.1",
}


class FileStoreNode(Node):
    """Its file admits everybody, so only a stored route guards `/guarded`."""

    def __init__(self, binary: Path, folder: Path, cleanup: ExitStack) -> None:
        super().__init__("node-file", binary, folder, cleanup)
        self.store, self.copy = self.folder / "config.redb", self.folder / "copy.redb"
        settings = {
            "listen": f"127.0.0.1:{self.public}",
            "authz": {"listen": f"127.0.0.1:{self.port}"},
            "admin": {"listen": f"127.0.0.1:{self.admin}", "key": ADMIN_KEY},
            "routes": [{"uri": "/*", "plugins": {}}],
        }
        (self.folder / "config.yaml").write_text(json.dumps(settings))

    def start(self, _vault: object = None) -> None:
        self.spawn(self.binary, "serve")
        self.wait_until("be ready", lambda: call(self.admin, "GET", "/readyz")[0] == 200)

    def expect_check(self, status: int) -> None:
        got, text = call(self.port, "GET", "/forward-auth/traefik", None, QUESTION)
        if got != status:
            raise Broken(f"{self.name} answered a Check with {got}, not {status}: {text}")

    def cut_store(self) -> None:
        self.start()
        self.expect_check(200)
        self.expect(201, "PUT", "routes/guard", GUARD)
        shutil.copy(self.store, self.copy)

        self.store.write_bytes(b"")
        self.expect(503, "PUT", "consumers/late", {"username": "late"})
        self.wait_until("miss its store", lambda: self.metric("store_down") == 1)
        self.expect_check(401)
        self.drain()

        self.spawn(self.binary, "serve")
        child: Any = self.child
        wait_until(f"{self.name} to refuse its store", lambda: child.poll() == BAD_CONFIGURATION)

        self.copy.replace(self.store)
        self.start()
        self.expect_check(401)
        self.expect(200, "DELETE", "routes/guard")
        self.drain()
