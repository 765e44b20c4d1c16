"""Timing, memory, and the rows of a table."""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from scipy.sparse.linalg import LinearOperator, aslinearoperator


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    figure: str
    target: str
    accuracy: str = ""


class Counted(LinearOperator):
    """An operator that counts its products."""

    def __init__(self, A):
        self.A, self.count = aslinearoperator(A), 0
        super().__init__(self.A.dtype, self.A.shape)

    def _matvec(self, x):
        self.count += 1
        return self.A.matvec(x)

    def _rmatvec(self, y):
        self.count += 1
        return self.A.rmatvec(y)


def timed(function, *, repeats=9, budget=12.0):
    """The median time and the last output. A first call shorter than `budget` is the warm-up."""
    time.sleep(0.3)  # The previous contender's idle threads must stop spinning.
    times = []
    while len(times) <= repeats and sum(times[1:]) < budget:
        start = time.perf_counter()
        output = function()
        times.append(time.perf_counter() - start)
        if times[0] > budget:
            break
    return statistics.median(times[1:] or times), output


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def race(work, ours, peer_name, peer, target, accuracy, fair):
    """A speed ratio. It counts only if `fair`: our answer was as accurate as the peer's."""
    figure = f"{peer / ours:.3g}×" if fair else "void: less accurate"
    goal = f"≥ {target}×" if target else ""
    return Row(work, duration(ours), f"{peer_name} {duration(peer)}", figure, goal, accuracy)


def at_same_objective(work, ours, peer_name, peer, target, objective, note=""):
    """`ours` and `peer` are (seconds, array); `objective` is recomputed from both arrays."""
    mine, theirs = objective(ours[1]), objective(peer[1])
    accuracy = f"objective {mine:.7g} against {theirs:.7g}{note}"
    return race(work, ours[0], peer_name, peer[0], target, accuracy, mine <= theirs * (1 + 1e-4))


def growth(work, small, large, unit=duration, target="≤ 12×"):
    return Row(work, f"{unit(small)} → {unit(large)}", "", f"{large / small:.3g}×", target)


def megabytes(count):
    return f"{count / 1e6:.0f} MB"


def python(program, **options):
    """What a program prints in a fresh interpreter."""
    command, root = [sys.executable, "-c", program], Path(__file__).parents[1]
    return subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True, **options).stdout


def resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def peak_memory(setup, statement):
    """Bytes by which `statement` raises a fresh Linux process's resident memory after `setup`."""
    return int(
        python(
            "import numpy as np, sparsecode as sc\n"
            "from benchmarks import workloads\n"
            f"from benchmarks.measure import resident\n{setup}\n"
            "open('/proc/self/clear_refs', 'w').write('5')\n"
            f"before = resident('VmRSS')\n{statement}\n"
            "print(resident('VmHWM') - before)"
        )
    )
