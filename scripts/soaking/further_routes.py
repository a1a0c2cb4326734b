"""The routes, variables and rules that only the further faults use."""

from typing import Any

SENTINEL_QUOTA = 20
BURST = 3
PAIRS = ("vault", "file")

POLICY = """
deny.request if claims.owner in data.bans

allow.inject(name) if {
  name in {"vault_pair", "file_pair", "hanging"}
  claims.owner == "acme"
}
allow.internal(name) if {
  name in {"vault_user", "vault_password", "file_user", "file_password"}
  claims.owner == "acme"
}
define.vault_pair.value := json.marshal(read("vault_user") == read("vault_password"))
define.file_pair.value := json.marshal(read("file_user") == read("file_password"))

allow.read("slow") if {
  claims.owner == "acme"
  params.slow
  http.send({"method": "GET", "url": "SILENT", "timeout": "3s"}).status_code == 200
}
"""


def policy(site: Any) -> str:
    return POLICY.replace("SILENT", site.silent.url)


def variables(site: Any) -> dict[str, Any]:
    found: dict[str, Any] = {
        "hanging": {"value": {"file": str(site.files.hanging)}, "header": "x-hanging"},
        "slow": {"value": "never given", "header": False},
    }
    for part, ttl in (("user", "1s"), ("password", "300ms")):
        sources = {"vault": f"kv/pair#{part}", "file": str(site.files.volume / part)}
        for store, source in sources.items():
            found[f"{store}_{part}"] = {"value": {store: source}, "cache_ttl": ttl}
    return found | {f"{store}_pair": {"value": "", "header": "x-is-one-version"} for store in PAIRS}


def routes(site: Any, token: dict[str, Any], redis: dict[str, Any]) -> dict[str, Any]:
    """`token` is the plugins of the plain route, and `redis` the settings of a limit in Redis."""
    sentinel = {
        "policy": "redis-sentinel",
        "redis_sentinels": [{"host": "127.0.0.1", "port": site.sentinel.port}],
        "redis_master_name": site.sentinel.MASTER,
        "redis_timeout": redis["redis_timeout"],
        "key": "http_x_round",
        "count": SENTINEL_QUOTA,
        "time_window": 3600,
        "rejected_code": 429,
    }
    return {f"{store}-pair": {"ezoidc": {"variables": [f"{store}_pair"]}} for store in PAIRS} | {
        "hanging": {"ezoidc": {"variables": ["hanging"]}},
        "screened": token | {"uri-blocker": {"block_rules": ["(?=.*select)(?=.*from)"]}},
        "silent": token | {"forward-auth": {"uri": site.silent.url, "timeout": 3000}},
        "sentinel": token | {"limit-count": sentinel},
        "rate": token | {"limit-req": redis | {"rate": 0.5, "burst": BURST, "nodelay": True}},
    }
