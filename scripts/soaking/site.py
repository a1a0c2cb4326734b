"""Everything that runs, its configuration, and what is true of it at the moment."""

import secrets

from . import further_routes
from .envoy import Envoy
from .file_store import FileStoreNode
from .fixtures import Collector, Sentinel, SharedFiles, SilentService
from .nodes import Node
from .peers import Issuer, Upstream
from .stores import Etcd, Redis, Vault
from .tokens import AUDIENCE, Key

HOST = "api.example.com"
POLICY = 'allow.inject(name) if {\n  name in {"api_key", "from_vault"}\n  claims.owner == "acme"\n}\n'
SECRET = "secret-"


def new_secret():
    return SECRET + secrets.token_hex(12)


class Site:
    def __init__(self, binary, folder, cleanup):
        self.folder = folder
        self.issuer, self.upstream = Issuer(cleanup), Upstream(cleanup)
        self.redis = Redis(folder, cleanup)
        self.etcd = Etcd(folder, cleanup)
        self.vault = Vault(folder, cleanup)
        self.files, self.sentinel = SharedFiles(folder), Sentinel(folder, cleanup)
        self.collector, self.silent = Collector(cleanup), SilentService(cleanup)
        self.nodes = [Node(name, binary, folder, cleanup) for name in ("node-a", "node-b")]
        self.file_store_node = FileStoreNode(binary, folder, cleanup)
        self.envoy = Envoy(folder, cleanup)

        self.vault_value, self.vault_key = new_secret(), new_secret()
        # Requests read these while faults replace them, so none is changed in place.
        self.injected = [new_secret()]
        self.key, self.withdrawn_key = self.new_key(), None
        self.consumers, self.deleted_consumers = [], []

    def new_key(self):
        return Key(self.folder, self.issuer.url)

    def start(self, shipped):
        self.issuer.keys = [self.key]
        stores = self.redis, self.sentinel, self.etcd, self.vault
        for service in (self.issuer, self.upstream, self.collector, *stores):
            service.start()
        self.vault.write("kv/soak", {"value": self.vault_value, "key": self.vault_key})
        for node in self.nodes:
            node.log_reader.start()
            node.decision_reader.start()
            node.configure(self.settings(), self.etcd)
            node.start(self.vault)
        self.envoy.start(shipped, self.nodes, self.upstream)

    def settings(self):
        # The default timeouts could run out on a busy machine. These stay below Envoy's.
        redis = {
            "policy": "redis",
            "redis_host": "127.0.0.1",
            "redis_port": self.redis.port,
            "redis_timeout": 4000,
            "rejected_code": 429,
            "key": "remote_addr",
        }
        window = redis | {"time_window": 30 * 24 * 3600}
        token = {"ezoidc": {"variables": ["api_key"]}}
        routes = {
            "token": token,
            "vault": {"ezoidc": {"variables": ["from_vault"]}},
            "consumer": {"key-auth": {"hide_credentials": True}},
            "quota": token | {"limit-count": window | {"count": 10**9}},
            "spent": token | {"limit-count": window | {"count": 1}},
            "slot": token | {"limit-conn": redis | {"conn": 10**4, "burst": 0, "default_conn_delay": 1}},
        }
        variables = {
            "api_key": {"value": self.injected[-1], "header": "x-api-key"},
            "from_vault": {"value": {"vault": "kv/soak#value"}, "header": "x-vault-value"},
        }
        routes |= further_routes.routes(self, token, redis)
        variables |= further_routes.variables(self)
        vault = {"uri": self.vault.url, "prefix": "kv", "token": "$env://VAULT_TOKEN"}
        credential = {"key-auth": {"key": "$secret://vault/main/soak/key"}}
        return {
            "policy": POLICY + further_routes.policy(self),
            "policy_files": str(self.files.data),
            "decision_log": {"path": "-"},
            "tracing": {"endpoint": self.collector.url, "sample_ratio": 0.1},
            "policy_timeout": "4s",
            "audience": AUDIENCE,
            "issuers": {"soak": {"issuer": self.issuer.url, "refresh_interval": "1s"}},
            "variables": {name: fields | {"hosts": [HOST]} for name, fields in variables.items()},
            "secrets": [{"id": "vault/main"} | vault],
            "consumers": [{"username": "in-vault", "plugins": credential}],
            "routes": [{"id": name, "uri": f"/{name}/*", "plugins": on} for name, on in routes.items()],
        }
