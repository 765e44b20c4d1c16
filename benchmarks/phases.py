"""Where coordinate descent spends its time, with AVX-512 and with AVX2 alone."""

import json
import os
import tempfile
import time
from collections import Counter

import numpy as np

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import Row, Seconds, duration, python, timed
from sparsecode.conv.working_set import WorkingSet

PEERS = []
PHASES = "rough scans", "the exact scan", "passes"
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2",
    "OPENBLAS_CORETYPE": "Haswell",
}


def clock(spent):
    """Let the working set add up its times, and the multiply-adds that it cannot do without."""
    renew, descend = WorkingSet.renew, WorkingSet.descend

    def clocked_renew(work, theta, request, *arguments, **keywords):
        name, start = PHASES[request.is_proof], time.perf_counter()
        outcome = renew(work, theta, request, *arguments, **keywords)
        spent[name] += time.perf_counter() - start
        positions = work.signal.size / (2 if request.colours[0] >= 0 else 1)
        spent[f"{name}, products"] += positions * work.halo.filters.size
        return outcome

    def clocked_descend(work, *arguments):
        before, start = work.progress["updates"].sum(), time.perf_counter()
        outcome = descend(work, *arguments)
        spent["passes"] += time.perf_counter() - start
        # An update is a dot product and a subtraction.
        spent["passes, products"] += (
            2 * (work.progress["updates"].sum() - before) * len(work.halo.taps)
        )
        return outcome

    WorkingSet.renew, WorkingSet.descend = clocked_renew, clocked_descend


def measure():
    """Print each phase's times, and the time of a multiply-add in a large float32 product."""
    spent, runs = Counter(), []
    clock(spent)
    problem, image = sc.ConvBPDN(workloads.peer_filters(), 0.05), workloads.highpassed()[0]
    for _ in range(21):
        spent.clear()
        start = time.perf_counter()
        problem.solve(image.astype(np.float32))
        runs.append(spent | Counter({"the whole solve": time.perf_counter() - start}))
    square = np.ones((2048, 2048), np.float32)
    spreads = {name: [run[name] for run in runs[1:]] for name in runs[-1]}
    print(json.dumps([spreads, timed(lambda: square @ square)[0] / 2048**3]))


def rows():
    for label, settings in [("this processor", {}), ("AVX2 alone", AVX2)]:
        with tempfile.TemporaryDirectory() as cache:
            variables = os.environ | settings | {"NUMBA_CACHE_DIR": cache}
            printed = python("from benchmarks.phases import measure; measure()", env=variables)
        spreads, product = json.loads(printed)
        spent = {name: np.median(values) for name, values in spreads.items()}
        for name in [*PHASES, "the whole solve"]:
            floor = product * spent.get(f"{name}, products", 0)
            beside = (
                (f"floor {duration(floor)}", f"{spent[name] / floor:.2g}× the floor")
                if floor
                else ("", "")
            )
            yield Row(f"{label}: {name}", duration(Seconds(spreads[name])), *beside)
