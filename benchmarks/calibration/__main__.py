"""Run as `python -m benchmarks.calibration`. It fails if any case gets the wrong verdict."""

import argparse
import sys
import time
import zlib

from benchmarks.calibration.study import LEVEL, RIGHT, WRONG, calibrate


def main() -> int:
    cases = RIGHT | WRONG
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(cases)}")
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(cases)}")
    print("| Case | Runs | Warned | χ² | p | Verdict | CPU s |\n|---|---|---|---|---|---|---|")
    mistakes = 0
    for name in options.cases or cases:
        began = time.process_time()
        found = calibrate(cases[name], options.replicates, options.seed + zlib.crc32(name.encode()))
        caught = found.p_value < LEVEL
        mistakes += caught != (name in WRONG)
        verdict = ["missed", "caught"] if name in WRONG else ["calibrated", "NOT CALIBRATED"]
        print(
            f"| {name} | {found.runs} | {found.warned} | {found.chi_square:.1f} | "
            f"{found.p_value:.2g} | {verdict[caught]} | {time.process_time() - began:.0f} |",
            flush=True,
        )
    return int(mistakes > 0)


if __name__ == "__main__":
    sys.exit(main())
