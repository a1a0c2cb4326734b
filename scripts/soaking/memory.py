"""Samples the memory of processes, and decides whether it grows."""

import re
import threading
from pathlib import Path

MIB = 1024 * 1024
INTERVAL = 0.25
NODE_GROWTH = 2 * MIB
# Its allocator takes huge pages, so it can rise in steps of 2 MiB.
ENVOY_GROWTH = 6 * MIB


def used(program):
    """Without the pages of files: those of the binary come and go with the system's needs."""
    status = Path(f"/proc/{program.child.pid}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"^(?:RssAnon|RssShmem|VmSwap):\s+(\d+)", status, re.M)))


class Memory:
    """Samples for as long as its `with` lasts. No program may restart in that time."""

    def __init__(self, nodes, envoy):
        self.allowed = dict.fromkeys(nodes, NODE_GROWTH) | {envoy: ENVOY_GROWTH}
        self.samples = {program: [] for program in self.allowed}
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self.sample, daemon=True)

    def __enter__(self):
        self.thread.start()

    def __exit__(self, *_):
        self.stopping.set()
        self.thread.join()

    def sample(self):
        while not self.stopping.wait(INTERVAL):
            for program, samples in self.samples.items():
                try:
                    samples.append(used(program))
                except OSError:
                    # The wait that notices the exit can say more about it.
                    return

    def floors(self):
        """Each program, and its least memory in each quarter of the time.

        A reload raises memory for a moment. A leak raises the floor.
        """
        for program, samples in self.samples.items():
            if size := len(samples) // 4:
                yield program, [min(samples[n * size : (n + 1) * size]) for n in range(4)]

    def problems(self):
        for program, floors in self.floors():
            if (growth := floors[-1] - floors[0]) > self.allowed[program]:
                yield f"{program.name} grew by {growth / MIB:.1f} MiB"
