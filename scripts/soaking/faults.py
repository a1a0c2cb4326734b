"""What happens to the site under load. One thing happens at a time.

A change takes its credential out of the traffic until both nodes have it, so that every request
has one right answer. Each wait also proves that the fault was felt, or ends the soak.
"""

import random
import secrets
import signal
import time
from contextlib import contextmanager

from .judge import Outage
from .site import new_secret

CONSUMERS, DELETED_CONSUMERS = 3, 5


class Faults:
    def __init__(self, site, traffic, judge, longest_pause):
        self.site, self.traffic, self.judge = site, traffic, judge
        self.longest_pause = longest_pause
        self.changes = {
            "a key rotation": self.rotate_keys,
            "a change of consumers": self.replace_consumer,
            "a reload": self.reload,
            "an outage of the issuer": self.stop_issuer,
            "an outage of Redis": self.stop_redis,
            "an outage of etcd": self.stop_etcd,
            "an outage of Vault": self.stop_vault,
        }
        self.restarts = {
            f"a restart of {node.name}": lambda node=node: self.restart(node) for node in site.nodes
        }

    def prepare(self):
        """Makes a withdrawn key, and stored and deleted consumers, for the first requests."""
        self.rotate_keys()
        for _ in range(CONSUMERS):
            self.add_consumer()
        self.replace_consumer()

    def wait_for_nodes(self, what, probe):
        for node in self.site.nodes:
            node.wait_until(what, lambda: probe(node))

    def wait_for_call(self, provider, result):
        """Waits until each node has made one more such call."""

        def calls(node):
            return node.metric("provider_calls_total", provider=provider, result=result)

        before = {node: calls(node) for node in self.site.nodes}
        self.wait_for_nodes(f"get {result} from {provider}", lambda node: calls(node) > before[node])

    def publish(self, *keys):
        self.site.issuer.keys = keys
        self.wait_for_nodes("fetch the keys", lambda node: node.metric("key_set_keys") == len(keys))

    def rotate_keys(self):
        old, new = self.site.key, self.site.new_key()
        self.publish(old, new)
        self.site.key = new
        self.traffic.settle()
        self.publish(new)
        self.site.withdrawn_key = old

    def write_consumer(self, method, name, body, status, then):
        random.choice(self.site.nodes).expect(status, method, f"consumers/{name}", body)
        self.wait_for_nodes(
            f"follow {method} {name}", lambda node: node.ask("GET", f"consumers/{name}")[0] == then
        )

    def add_consumer(self):
        name, key = f"stored-{secrets.token_hex(4)}", new_secret()
        body = {"username": name, "plugins": {"key-auth": {"key": key}}}
        self.write_consumer("PUT", name, body, 201, then=200)
        self.site.consumers = [*self.site.consumers, (name, key)]

    def replace_consumer(self):
        self.add_consumer()
        self.delete_consumer()

    def delete_consumer(self):
        site = self.site
        oldest, site.consumers = site.consumers[0], site.consumers[1:]
        self.traffic.settle()
        self.write_consumer("DELETE", oldest[0], None, 200, then=404)
        site.deleted_consumers = [*site.deleted_consumers, oldest][-DELETED_CONSUMERS:]

    def reload(self, hang_up=False):
        """Changes the injected secret. Either value is right until both nodes have the new one."""
        site = self.site
        site.injected = [*site.injected, new_secret()]
        self.traffic.settle()
        before = {node: node.file_digest() for node in site.nodes}
        for node in site.nodes:
            node.configure(site.settings(), site.etcd)
            if hang_up:
                node.child.send_signal(signal.SIGHUP)
        self.wait_for_nodes("reload", lambda node: node.file_digest() != before[node])
        site.injected = site.injected[-1:]

    @contextmanager
    def stopped(self, service):
        outage = Outage(service.name, time.monotonic())
        self.judge.outages.append(outage)
        service.stop()
        outage.stopped = time.monotonic()
        yield
        # What a node keeps through an outage, it must keep through a reload in it.
        self.reload(hang_up=True)
        self.traffic.see_every_kind()
        time.sleep(random.uniform(0, self.longest_pause))
        outage.starting = time.monotonic()
        service.start()
        outage.ready = time.monotonic()

    def stop_issuer(self):
        with self.stopped(self.site.issuer):
            self.wait_for_call("jwks", "error")
        self.wait_for_call("jwks", "ok")

    def stop_redis(self):
        with self.stopped(self.site.redis):
            self.wait_for_call("redis", "error")
        self.wait_for_call("redis", "ok")

    def stop_vault(self):
        with self.stopped(self.site.vault):
            self.wait_for_call("vault", "error")
        self.wait_for_call("vault", "ok")

    def stop_etcd(self):
        with self.stopped(self.site.etcd):
            self.wait_for_nodes("miss etcd", lambda node: node.metric("store_down") == 1)
            random.choice(self.site.nodes).expect(503, "PUT", "consumers/late", {"username": "late"})
        self.wait_for_nodes("follow etcd again", lambda node: node.metric("store_down") == 0)
        self.replace_consumer()

    def restart(self, node):
        """As in a rolling update: nobody tells Envoy, and the next waits until this one serves."""
        node.drain()
        self.site.envoy.wait_for_health(node, False)
        self.traffic.see_every_kind()
        node.start(self.site.vault)
        self.site.envoy.wait_for_health(node, True)
        node.wait_until("get Checks again", lambda: node.metric("decisions_total"))
