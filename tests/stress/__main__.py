"""Run many random cases, and report each fault and each unfinished default run."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

import sparsecode as sc
from tests.stress.trial import trial

MOST_UNFINISHED = 0.005

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    seeds, faults, defaults, unfinished = range(arguments.count), 0, 0, 0
    with ProcessPoolExecutor(initializer=sc.set_num_threads, initargs=[1]) as pool:
        for outcome in pool.map(trial, [arguments.first + seed for seed in seeds]):
            short = outcome.default and not outcome.finished
            faults, defaults = faults + bool(outcome.fault), defaults + outcome.default
            unfinished += short
            if outcome.fault or short:
                print(
                    f"{outcome.seed}: {outcome.fault or 'unfinished'}: {outcome.label}", flush=True
                )
    print(
        f"{len(seeds)} cases: {faults} faults; {unfinished} of {defaults} default runs unfinished"
    )
    sys.exit(faults > 0 or unfinished > MOST_UNFINISHED * defaults)
