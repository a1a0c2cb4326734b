"""The order of a soak, and its report."""

import http.client
import itertools
import signal
import time
from collections import Counter
from contextlib import ExitStack, closing

from .faults import Faults
from .judge import Judge
from .kinds import KINDS, good
from .lost_guards import LostGuards
from .memory import MIB, Memory
from .pressure import Pressure
from .processes import Broken
from .site import Site
from .traffic import Traffic

# A restart would hide a leak, so the nodes live until this share of the time has passed.
RESTARTS_FROM = 0.9
# Until then, caches and the allocator's pools fill, which takes a few rounds of the floods.
MEMORY_FROM = 0.35


class Soak:
    def __init__(self, site, seconds, rate, cleanup):
        self.site, self.seconds = site, seconds
        self.judge = Judge()
        self.traffic = Traffic(site, self.judge, cleanup)
        self.faults = Faults(site, self.traffic, self.judge, longest_pause=seconds / 120)
        self.pressure = Pressure(self.faults, rate)
        self.further = LostGuards(self.faults).all() | self.pressure.all()
        self.memory = Memory(site.nodes, site.envoy)
        self.happened = Counter()
        self.problems = []

    def elapsed(self):
        return time.monotonic() - self.judge.began

    def run(self, rate):
        self.faults.prepare()
        with closing(self.traffic.connect()) as connection:
            self.traffic.send(connection, "the spending of a quota", lambda site: good(site, "spent"))
        self.judge.began = time.monotonic()
        self.traffic.start(rate)
        changes, restarts = self.faults.changes, self.faults.restarts
        every = changes | self.further
        self.repeat(every, MEMORY_FROM, at_least=len(every))
        with self.memory:
            self.repeat(every, RESTARTS_FROM, at_least=len(changes))
        self.repeat(restarts | every, 1, at_least=len(restarts))
        self.traffic.stop()
        if uncounted := self.site.envoy.uncounted():
            self.problems.append(f"wrong allow: Envoy let {uncounted} requests pass without a slot")

    def repeat(self, faults, until, at_least):
        for done, name in enumerate(itertools.cycle(faults)):
            if done >= at_least and self.elapsed() >= until * self.seconds:
                return
            print(f"{self.elapsed():6.1f} s  {name}", flush=True)
            self.judge.fault = name
            faults[name]()
            self.traffic.see_every_kind()
            for program in (*self.site.nodes, self.site.envoy):
                program.check_running()
            self.happened[name] += 1

    def report(self):
        """Prints the figures and the problems. Gives whether there are none of those."""
        judge, problems = self.judge, self.problems
        total = self.traffic.answered.total()
        print(f"\n{total} requests in {self.elapsed():.0f} s")
        print(f"\n{'Kind':26}{'Right':>8}{'Failed in its outage':>22}")
        for kind in dict.fromkeys([*KINDS, *judge.right]):
            print(f"{kind:26}{judge.right[kind]:8}{judge.excused[kind]:22}")
        print(f"\n{'Fault':30}{'Times':>8}")
        faults = self.faults.changes | self.further | self.faults.restarts
        for name in faults:
            print(f"{name:30}{self.happened[name]:8}")
        print("\nLeast memory in each quarter, in MiB")
        for program, floors in self.memory.floors():
            print(f"{program.name:26}" + "".join(f"{floor / MIB:8.1f}" for floor in floors))
        print(f"\nMost memory of a node: {self.pressure.peak / MIB:.0f} MiB\n")

        problems += self.memory.problems()
        if missing := [kind for kind in KINDS if not judge.right[kind]]:
            problems.append(f"never answered rightly: {', '.join(missing)}")
        if missing := [name for name in faults if not self.happened[name]]:
            problems.append(f"never happened: {', '.join(missing)}")
        problems += [f"{what} during {fault}: {n} times" for (what, fault), n in judge.wrong.items()]
        for path, text in judge.examples:
            print(text, *self.logged(path), sep="\n    ")
        for problem in problems:
            print(problem)
        return not problems

    def logged(self, path):
        for program in (self.site.envoy, *self.site.nodes):
            with program.log.open(errors="replace") as lines:
                yield from (f"{program.name}: {line.strip()}" for line in lines if f'"{path}"' in line)


def ignore_interrupts():
    """A second Ctrl-C would leave programs running."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)


def soak(binary, shipped, folder, seconds, rate):
    with ExitStack() as cleanup:
        site = Site(binary, folder, cleanup)
        this = Soak(site, seconds, rate, cleanup)
        cleanup.callback(ignore_interrupts)
        try:
            site.start(shipped)
            this.run(rate)
        except (Broken, OSError, http.client.HTTPException) as error:
            this.problems.append(f"stopped during {this.judge.fault}: {error}")
        # Requests that the cleanup cuts off are nobody's fault.
        this.judge.close()
    return this.report()
