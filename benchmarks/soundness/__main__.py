"""Compare certified bounds with autodiff on random programs: python -m benchmarks.soundness"""

import argparse
import sys
from collections import Counter

import jax
import numpy as np

from benchmarks.soundness import machine, programs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=100_000, help="on the register machine")
    parser.add_argument("--whole", type=int, default=200, help="whole programs given to enclose")
    parser.add_argument("--refusals", type=int, default=200, help="programs that must be refused")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print(f"JAX {jax.__version__}, seed {options.seed}")

    batched: Counter[str] = Counter()
    while batched["programs"] < options.programs:
        batched.update(machine.run_block(rng))
        print("register machine:", dict(batched), flush=True)
    jax.clear_caches()

    whole: Counter[str] = Counter(programs=options.whole)
    for _ in range(options.whole):
        program = programs.draw_program(rng)
        counts = programs.check(programs.as_function(program), rng)
        if counts["failed"]:
            print("failed:", program, dict(counts), flush=True)
        whole.update(counts)
    print("whole programs:", dict(whole), flush=True)

    refused = sum(programs.is_refused(rng) for _ in range(options.refusals))
    print(f"refused by name: {refused} of {options.refusals}")
    failed = batched["failed steady"] + whole["failed steady"]
    return int(failed > 0 or refused < options.refusals)


if __name__ == "__main__":
    sys.exit(main())
