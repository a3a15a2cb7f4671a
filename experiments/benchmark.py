"""jsisdp beside the tools that an expert would use. Run it on an idle machine.

Times are medians of calls through the public API, in float64 and with no XLA flags. They are of
compiled code, and the wait for it is reported apart. The run stops if the answers that it compares
do not agree.
"""

import warnings

import benchmark_balls
import benchmark_chance
import benchmark_first
import benchmark_loops
import benchmark_solves
from common import options, report


def main():
    given = options(__doc__, plants="a folder of problem files, in place of the built-in plants")
    # The peers' answers are compared with ours, which says more than this warning does.
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    report(given.out / "benchmark_first.json", benchmark_first.rows(given.quick))
    report(given.out / "benchmark_loops.json", benchmark_loops.rows(given.plants, given.quick))
    rows = [*benchmark_solves.rows(given.quick), *benchmark_chance.rows(given.quick)]
    report(given.out / "benchmark.json", rows if given.quick else rows + benchmark_balls.rows())


if __name__ == "__main__":
    main()
