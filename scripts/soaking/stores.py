"""Real Redis, etcd and Vault. Each keeps its state on disk, so that it survives being killed."""

import json
import socket

from .processes import PATIENCE, Broken, Program, call, reserve_port


class Redis(Program):
    def __init__(self, folder, cleanup, name="Redis"):
        super().__init__(name, folder, cleanup)
        self.port = reserve_port(cleanup)

    def start(self):
        # The log is written before each reply. Only a crash of the system would need fsync.
        options = f"--bind 127.0.0.1 --port {self.port} --appendonly yes --appendfsync no"
        self.spawn("redis-server", *options.split(), "--save", "")
        self.wait_until("answer", self.answers)

    def answers(self):
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE) as connection:
            connection.sendall(b"DBSIZE\r\n")
            return connection.recv(1) == b":"


class Etcd(Program):
    def __init__(self, folder, cleanup):
        super().__init__("etcd", folder, cleanup)
        self.port = reserve_port(cleanup)
        self.url = f"http://127.0.0.1:{self.port}"
        self.peer = f"http://127.0.0.1:{reserve_port(cleanup)}"

    def start(self):
        options = f"""--data-dir data --heartbeat-interval 20 --election-timeout 100
            --listen-client-urls {self.url} --advertise-client-urls {self.url}
            --listen-peer-urls {self.peer} --initial-advertise-peer-urls {self.peer}
            --initial-cluster default={self.peer}"""
        self.spawn("etcd", *options.split())
        self.wait_until("be healthy", lambda: call(self.port, "GET", "/health")[0] == 200)


class Vault(Program):
    def __init__(self, folder, cleanup):
        super().__init__("Vault", folder, cleanup)
        self.port = reserve_port(cleanup)
        self.url = f"http://127.0.0.1:{self.port}"
        self.token = self.unseal_key = ""
        settings = {
            "storage": {"file": {"path": "data"}},
            "listener": {"tcp": {"address": f"127.0.0.1:{self.port}", "tls_disable": True}},
            "api_addr": self.url,
            "disable_clustering": True,
            "disable_mlock": True,
        }
        (self.folder / "vault.json").write_text(json.dumps(settings))

    def start(self):
        self.spawn("vault", "server", "-config=vault.json")
        self.wait_until("listen", lambda: call(self.port, "GET", "/v1/sys/seal-status")[0] == 200)
        is_new = not self.token
        if is_new:
            made = json.loads(self.write("sys/init", {"secret_shares": 1, "secret_threshold": 1}))
            self.token, self.unseal_key = made["root_token"], made["keys"][0]
        self.write("sys/unseal", {"key": self.unseal_key})
        self.wait_until("unseal", lambda: call(self.port, "GET", "/v1/sys/health")[0] == 200)
        if is_new:
            self.write("sys/mounts/kv", {"type": "kv"})

    def write(self, path, body):
        status, text = call(self.port, "POST", f"/v1/{path}", body, {"x-vault-token": self.token})
        if status >= 300:
            raise Broken(f"Vault answered {path} with {status}: {text}")
        return text
