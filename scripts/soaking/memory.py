"""Samples the memory of processes, and decides whether it grows."""

import re
import threading
from pathlib import Path

MIB = 1024 * 1024
INTERVAL = 0.25
# An allocator can rise in steps of about 2 MiB: Envoy's for huge pages, and a node's after a flood.
GROWTH = 6 * MIB
# A leak raises every quarter, so a node's growth is also judged without its largest step.
NODE_STEADY_GROWTH = 1.5 * MIB


def used(program):
    """Without the pages of files: those of the binary come and go with the system's needs."""
    status = Path(f"/proc/{program.child.pid}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"^(?:RssAnon|RssShmem|VmSwap):\s+(\d+)", status, re.M)))


class Memory:
    """Samples for as long as its `with` lasts. No program may restart in that time."""

    def __init__(self, nodes, envoy):
        self.allowed = dict.fromkeys(nodes, NODE_STEADY_GROWTH) | {envoy: GROWTH}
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
            growth = floors[-1] - floors[0]
            step = max(0, *(later - earlier for earlier, later in zip(floors, floors[1:])))
            if growth > GROWTH or growth - step > self.allowed[program]:
                yield f"{program.name} grew by {growth / MIB:.1f} MiB"
