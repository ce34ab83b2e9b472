"""Designs for the tests of studies, in a module that their processes can import."""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import threadpoolctl

import pwactl


def scalar_plant(limit, pole=1.0):
    """x' = pole x + u on [-2, 2]. With a pole of 1, just |x| < limit can be recovered."""
    box = pwactl.Polytope.box
    return pwactl.PWASystem(
        [pwactl.Mode([[pole]], [[1.0]])], box([-2], [2]), box([-limit], [limit])
    )


class Wedge(pwactl.Phase):
    """V = |x| out to 0.9 of the limit. It logs each run, and waits while a file is in its way."""

    name = "wedge"

    def __init__(self, folder=None):
        self.folder = folder

    def run(self, task, candidate):
        limit = task.system.inputs.bounds[1][0]
        if self.folder:
            with Path(self.folder, "log").open("a") as log:
                print(limit, os.getpid(), file=log)
            while Path(self.folder, f"hold {limit}").exists():
                time.sleep(0.02)
        mesh = pwactl.Triangulation(0.9 * limit * np.array([[0], [-1], [1]]), [[0, 1], [0, 2]])
        yield pwactl.Candidate(mesh, [0, 1, 1], [[0], [limit], [-limit]])


def wedge(limit, folder=None, fault=None):
    match fault:
        case "raise":
            return 1 / 0
        case "exit":
            sys.exit(4)
        case "die":
            os._exit(3)
        case "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        case "return":
            return "a plant"
        case "unstabilizable":
            adrift = scalar_plant(limit).replace(modes=[pwactl.Mode([[1.0]], [[0.0]])])
            return pwactl.Synthesizer(adrift, method="paper")
        case "print":
            print("chatter", sys.stdin.read(), flush=True)
        case "threads":
            assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
    return pwactl.Synthesizer(scalar_plant(limit), method=[Wedge(folder)])
