"""A day's work: questions that differ as a user's do. python day.py

No two grids have the same shape. N runs from 2 to 100, a parameter is a number or an axis, axes
come in any order, and times are even or on a log scale. Only the public interface is used.
"""

import json
import sys
import time

import clogsweep

LOW, WIDE = "lin:0.01:1", "log:0.01:100"

QUESTIONS = [
    ("throughput", {"lam": f"{WIDE}:40", "mu_star": f"{LOW}:12", "N": 3, "t": "lin:0:20:50"}),
    ("phase", {"lam": f"{WIDE}:48", "mu_star": f"{LOW}:36", "N": 3}),
    ("p_blocked", {"lam": f"{WIDE}:25", "mu_star": 0.1, "N": 5, "t": "lin:0:30:61"}),
    ("t_where_survival", {"lam": "log:1:100:30", "N": 4, "level": 0.5}),
    ("lam_at_max_throughput", {"mu_star": [0.02, 0.05, 0.1], "N": 3, "t": "lin:2:20:8"}),
    ("exited_variance", {"lam": "log:0.1:10:9", "mu_star": 0.2, "N": 4, "t": "lin:0:25:26"}),
    ("t_at_max_throughput", {"lam": "log:1:50:20", "mu_star": [0.05, 0.1, 0.2], "N": 2}),
    ("occupancy", {"t": "log:0.01:100:45", "lam": [0.5, 2, 8], "mu_star": 0.3, "N": 12}),
    ("survival", {"lam": "log:1:30:14", "N": 6, "t": "lin:0:15:31"}),
    ("overshoot", {"mu_star": f"{LOW}:21", "lam": f"{WIDE}:33", "N": 5}),
    ("throughput", {"t": "log:0.01:1000:70", "N": 30, "lam": f"{WIDE}:17", "mu_star": 0.05}),
    ("throughput", {"lam": f"{WIDE}:101", "mu_star": f"{LOW}:50", "N": [2, 3, 10]}),
    ("phase", {"mu_star": f"{LOW}:25", "lam": "log:0.1:200:41", "N": 20}),
    ("p_blocked", {"N": 2, "mu_star": f"{LOW}:7", "lam": [1, 4], "t": "log:0.1:100:33"}),
    ("t_where_survival", {"level": [0.1, 0.5, 0.9], "lam": "log:2:60:11", "N": 8}),
    ("lam_at_max_throughput", {"t": "log:1:50:13", "mu_star": 0.08, "N": 10}),
    ("exited_variance", {"t": "log:0.1:50:19", "mu_star": [0.1, 0.5], "lam": 15, "N": 20}),
    ("t_at_max_throughput", {"mu_star": f"{LOW}:9", "lam": 40, "N": 25}),
    ("occupancy", {"lam": "lin:10:120:23", "mu_star": 0.5, "N": 100, "t": "lin:0:10:101"}),
    ("survival", {"t": "log:0.01:20:55", "N": [2, 3, 4, 5], "lam": 3}),
    ("overshoot", {"lam": "log:1:100:60", "mu_star": 0.1, "N": 50}),
    ("throughput", {"lam": 3, "mu_star": 0.05, "N": "int:2:9", "t": "lin:0:40:200"}),
    ("throughput", {"mu_star": "log:0.001:1:31", "N": 100, "lam": "lin:1:150:64"}),
    ("phase", {"lam": "log:0.1:500:30", "mu_star": f"{LOW}:30", "N": 100}),
    ("p_blocked", {"lam": "lin:20:60:9", "N": 40, "mu_star": 0.2, "t": "lin:0:10:41"}),
    ("t_where_survival", {"N": "int:2:7", "lam": [5, 10, 20], "level": 0.9}),
    ("lam_at_max_throughput", {"N": [2, 4, 6], "mu_star": "lin:0.01:0.2:10", "t": 15}),
    ("exited_variance", {"mu_star": f"{LOW}:11", "lam": [1, 3], "N": 2, "t": 10}),
    ("t_at_max_throughput", {"N": [3, 5, 8], "lam": "log:2:80:15", "mu_star": 0.1}),
    ("occupancy", {"mu_star": f"{LOW}:18", "lam": f"{WIDE}:22", "N": 7, "t": 5}),
    ("survival", {"lam": "lin:40:90:6", "N": 60, "t": "lin:0:8:81"}),
    ("overshoot", {"N": "int:2:12", "mu_star": [0.05, 0.3], "lam": 10}),
    ("throughput", {"mu_star": [0.02, 0.2], "t": "lin:0:12:97", "lam": "log:1:80:5", "N": 64}),
    ("phase", {"N": [2, 4], "lam": f"{WIDE}:19", "mu_star": f"{LOW}:14"}),
    ("p_blocked", {"lam": f"{WIDE}:77", "mu_star": [0.01, 0.1, 1], "N": 16}),
    ("lam_at_max_throughput", {"mu_star": "lin:0.01:0.3:59", "N": [2, 3, 5, 10]}),
    ("fano", {"lam": f"{WIDE}:90", "mu_star": [0.05, 0.5], "N": 10}),
    ("fano", {"N": "int:2:100", "mu_star": 0.1, "lam": "log:1:100:7"}),
]


def waits():
    """For each question in turn: its output, the seconds, and how many programs were compiled."""
    import jax
    import xarray  # noqa: F401

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    run, found = clogsweep.run, []
    for output, grid in QUESTIONS:
        events.clear()
        start = time.perf_counter()
        run("circular", grid, output, device="cpu")
        compiled = sum(name.endswith("backend_compile_duration") for name in events)
        found.append([output, time.perf_counter() - start, compiled])
    return found


if __name__ == "__main__":
    json.dump(waits(), sys.stdout)
