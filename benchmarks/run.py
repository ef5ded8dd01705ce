"""All benchmarks, as Markdown: python benchmarks/run.py [PART ...] [--device gpu]

Every measurement has a process of its own, so that first calls and peak memory are its own too.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import accuracy
import curves
import design
import formulas
import gpu
import kanban
import large_chains
import laws
import levels
import likelihood
import logs
import scale
import schedules
import speed
import waiting

PARTS = {
    "speed": speed.report,
    "curves": curves.report,
    "chains": large_chains.report,
    "kanban": kanban.report,
    "levels": levels.report,
    "laws": laws.report,
    "likelihood": likelihood.report,
    "logs": logs.report,
    "schedules": schedules.report,
    "formulas": formulas.report,
    "design": design.report,
    "day": waiting.report_day,
    "waiting": waiting.report,
    "growth": scale.report_growth,
    "compiling": scale.report_compiling,
    "stores": scale.report_stores,
    "accuracy": accuracy.report,
    "gpu": gpu.report,
}

# XLA's CUDA compiler says this again and again where there is no GPU, whatever its log level.
_NO_DRIVER = re.compile(r"^.*(before absl::InitializeLog|Could not find cuda drivers).*\n", re.M)


def table(*header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    unknown = set(options.parts) - PARTS.keys()
    if unknown:
        parser.error(f"PART must be one of {', '.join(PARTS)}, got {unknown.pop()}")

    def apart(function, *arguments, **environment):
        """The result of function(device, *arguments) in a new process."""
        call = f"{function.__module__}.{function.__name__}{options.device, *arguments}"
        script = f"import json, {function.__module__}; print(json.dumps({call}))"
        done = subprocess.run(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parent,
            env=os.environ
            | {"JAX_COMPILATION_CACHE_DIR": "", "CLOGSWEEP_CACHE": "off"}
            | environment,
            capture_output=True,
            text=True,
            check=False,
        )
        sys.stderr.write(_NO_DRIVER.sub("", done.stderr))
        done.check_returncode()
        return json.loads(done.stdout.splitlines()[-1])

    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "numba", "zarr")
    )
    print(
        f"{os.cpu_count()} cores, {options.device}, Python {platform.python_version()},",
        f"{packages}\n",
    )
    for name in options.parts or PARTS:
        print(f"## {name}\n")
        PARTS[name](apart, table)


if __name__ == "__main__":
    main()
