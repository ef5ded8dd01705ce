"""The README's jobs as whole scripts: python headlines.py NAME

A script prints the clock when it has its answer, and then the time of the same call when warm.
"""

import statistics
import sys
import time

from speed import EVEN, circular
from timing import once

import clogsweep


def _curves():
    return lambda: clogsweep.run("circular", circular(128, 30, EVEN))


def _phase():
    from curves import diagram

    return lambda: clogsweep.run("circular", diagram(30), "phase")


def _erlang_table():
    from levels import LOSSES, SERVERS

    return lambda: clogsweep.run("erlang", {"N": SERVERS, "level": LOSSES}, "lam_where_p_blocked")


def _tandem():
    from large_chains import KAPPA, TIMES, tandem

    chain = tandem()
    return lambda: clogsweep.run(chain, {"c": 31, "kappa": KAPPA, "t": TIMES}, "jobs")


def _fit():
    from likelihood import clogging_times, ours

    data = clogging_times(10_000)
    return lambda: ours("cpu", data)


JOBS = {
    "`throughput`, N=30, 128 × 64 × 256 even times": _curves,
    "`phase`, N=30, 128 × 64": _phase,
    "the Erlang table": _erlang_table,
    "tandem, 2,016 states, 256 rates at 64 times": _tandem,
    "a fit to 10,000 clogging times": _fit,
}

if __name__ == "__main__":
    job = JOBS[sys.argv[1]]()
    job()
    print(time.time(), statistics.median(once(job)[0] for _ in range(3)))
