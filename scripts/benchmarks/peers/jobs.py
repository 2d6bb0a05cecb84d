"""How `benchmark_peers.py` talks to each side: one job in a process, with JSON on its standard input and output."""

import json
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from scripts.benchmarks.measuring import processor_seconds


class Job:
    """A side calls `start` after its imports, and `stop` once it has its policy or value."""

    def __init__(self, case, effort, seed, folder, launched):
        self.case, self.effort, self.seed, self.folder, self._launched = case, effort, seed, Path(folder), launched
        self.found = {}

    def start(self):
        self._started = time.perf_counter(), processor_seconds()

    def stop(self):
        self.found |= {"seconds": time.perf_counter() - self._started[0], "cpu": processor_seconds() - self._started[1]}
        self.returned()

    def returned(self):
        """For a call that goes on after it has its policy."""
        self.found["whole"] = time.time() - self._launched

    def fresh(self):
        return np.load(self.folder / "fresh.npy")

    def hand_in(self, moves):
        """What the policy did on the fresh paths."""
        np.save(self.folder / "moves.npy", np.array(moves))


def serve(*methods):
    asked = json.load(sys.stdin)
    method, job = {each.__name__: each for each in methods}[sys.argv[1]], Job(**asked)
    with redirect_stdout(sys.stderr):
        method(job)
    print(json.dumps(job.found))
