"""Real Envoy on the shipped file, with only its addresses changed."""

import re

from .processes import Broken, Program, call

CLUSTERS = ["ezauthz", "ezauthz_slots"]


def address(port, host="127.0.0.1"):
    return f"socket_address: {{address: {host}, port_value: {port}}}"


def replace(text, pattern, new, times=1):
    text, found = re.subn(pattern, new, text)
    if found != times:
        raise Broken(f"envoy.yaml has {pattern} {found} times, and the soak expects {times}")
    return text


class Envoy(Program):
    def __init__(self, folder, cleanup):
        super().__init__("Envoy", folder, cleanup)
        self.admin = self.port = None

    def start(self, shipped, nodes, upstream):
        def each_node(endpoint):
            return "".join(endpoint[0].replace(address(9191), address(node.port)) for node in nodes)

        text = shipped.read_text()
        text = replace(text, re.escape(address(9901)), address(0))
        text = replace(text, re.escape(address(10000, "0.0.0.0")), address(0))
        text = replace(text, re.escape(address(8080)), address(upstream.port))
        endpoint = rf" *- endpoint:\s+address:\s+{re.escape(address(9191))}\n"
        text = replace(text, endpoint, each_node, len(CLUSTERS))
        (self.folder / "envoy.yaml").write_text(text)
        options = """-c envoy.yaml --concurrency 2 --disable-hot-restart --admin-address-path admin
            --file-flush-interval-msec 100"""
        self.spawn("envoy", *options.split())
        admin = self.wait_until("listen", (self.folder / "admin").read_text)
        self.admin = int(admin.rpartition(":")[2])
        self.wait_until("be ready", lambda: call(self.admin, "GET", "/ready")[0] == 200)
        self.port = int(call(self.admin, "GET", "/listeners")[1].rpartition(":")[2])
        for node in nodes:
            self.wait_for_health(node, True)

    def uncounted(self):
        """The requests that passed a `limit-conn` because their stream failed. No reply shows it."""
        stats = call(self.admin, "GET", "/stats?filter=ext_proc")[1]
        return int(re.search(r"\.ext_proc\.failure_mode_allowed: (\d+)", stats)[1])

    def wait_for_health(self, node, healthy):
        def agrees():
            lines = call(self.admin, "GET", "/clusters")[1].splitlines()
            return all(
                (f"{cluster}::127.0.0.1:{node.port}::health_flags::healthy" in lines) == healthy
                for cluster in CLUSTERS
            )

        self.wait_until(f"call {node.name} {'healthy' if healthy else 'unhealthy'}", agrees)
