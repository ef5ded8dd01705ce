"""The command line. This module loads nothing heavy, so that help comes at once."""

import argparse
import difflib
import os
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from .._system.progress import stage
from . import console

_HELP = """\
Sweep models of particle streams subject to blocking into Zarr stores.

usage: clogsweep [KEY=VALUE ...]             run a study, or a model over a grid
       clogsweep run FILE [KEY=VALUE ...]    run your own YAML file, with overrides
       clogsweep models [MODEL]              list models, parameters, outputs and studies
       clogsweep info STORE [--verify]       show progress and provenance
       clogsweep plot STORE [KEY=VALUE ...]  draw lines or a heat map
       clogsweep export STORE FILE [...]     write CSV or netCDF
       clogsweep figures FOLDER              redraw the paper's figures
       clogsweep compile [MODEL ...]         compile the common questions ahead of time
       clogsweep cache [--clear]             show or empty the cache of compiled programs

keys:
  study=NAME            start from a named study; without study or model, the default one
  model=NAME            start from nothing, with this model
  chain=FILE.py:NAME    the same with your own Chain; this runs the file
  grid.NAME=AXIS        a number, [1,2,3], lin:a:b:n, log:a:b:n or int:a:b; null drops it
  define.NAME=FORMULA   a parameter from others, or a new output: 'define.lam=rho*N'
  points=FILE.csv       parameters that vary together
  outputs=[A,B]         a model's own, dA_dX, X_at_max_A, max_A_over_X or X_where_A
  store=PATH            a folder or an fsspec URL; by default under results/
  extend=true           add outputs or axis values to the store
  overwrite=true        replace the store
  dry_run=true          print size, memory and time, and write nothing
  method=simulate       simulate events, with seed=S and samples=M
  executor=dask         run on a local cluster, or with scheduler=ADDRESS on yours
  workers=K  device=D   tiles at once; auto, cpu or gpu
  fit.data=FILE.csv     fit instead of sweeping, with fit.output, fit.over.NAME and others
  predict.outputs=[A]   after a fit, outputs with their intervals, over any predict.grid.NAME
  plot=false            draw no picture; plot.x=NAME and the like choose one

options:
  -m, --multirun        one job and one store for each value in KEY=A,B,C
  -h, --help            this text; after a command, that command's
  --version

examples:
  clogsweep
  clogsweep study=phase_diagram 'grid.N=[2,4]'
  clogsweep model=circular grid.lam=log:0.01:100:128 grid.mu_star=0.1 'grid.N=[2,3]' \\
      'outputs=[throughput,dthroughput_dlam]' store=results/scan.zarr
  clogsweep plot results/scan.zarr output=throughput
  clogsweep export results/scan.zarr scan.csv N=3"""

_RUN = """\
usage: clogsweep run FILE [KEY=VALUE ...] [-m]

Run a YAML file of settings. It takes the keys that clogsweep --help lists, except chain, and
also optimize:, fit: and predict:. Each KEY=VALUE overrides the file. The store is
results/FILE.zarr.

  model: circular
  grid: {lam: "log:0.01:100:128", mu_star: 0.1, N: [2, 3]}
  outputs: [throughput, lam_at_max_throughput]

options:
  -m, --multirun  one job and one store for each value in KEY=A,B,C
  -h, --help      this text

example: clogsweep run my.yaml grid.mu_star=0.2"""

_SELECT = "NAME=VALUE, NAME=[A,B] or NAME=LOW..HIGH selects along a coordinate."
_COMMANDS = {
    "models": "List the models and studies, or one model.\n\nexample: clogsweep models erlang",
    "info": "Show a store's progress and provenance.\n\nexample: clogsweep info scan.zarr --verify",
    "plot": "Draw one output, chosen by output=NAME. x=NAME with y=NAME makes a heat map,\n"
    "and with hue=NAME lines; col=NAME makes panels; scale=lin or log is for the values.\n"
    "size=[W,H] in inches, title, legend, colours and contours set the look.\n"
    "chain=FILE.py:NAME gives the chain behind the store, so that curves are drawn smoothly.\n"
    f"{_SELECT}\n\nexample: clogsweep plot scan.zarr output=throughput x=t hue=N lam=2 -o j.png",
    "export": f"Write a store as .csv or .nc. outputs=[A,B] chooses outputs.\n{_SELECT}\n\n"
    "example: clogsweep export scan.zarr part.csv 'outputs=[throughput]' N=3 lam=0.1..10",
    "figures": "Redraw the paper's 13 figures as PNG files.\n\nexample: clogsweep figures figures",
    "compile": "Fill the cache with the programs for a model's common outputs, so that no such\n"
    "question waits for the compiler. Without MODEL, all models. circular takes about five\n"
    "minutes, power_law and gamma_time longer, and the others less. An interrupted run keeps\n"
    "what it has done.\n\n"
    "example: clogsweep compile circular erlang",
    "cache": "Show where compiled programs are kept, and how many. The environment variable\n"
    "CLOGSWEEP_CACHE names another folder, or is off.\n\nexample: clogsweep cache --clear",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _parser(command: str) -> _Parser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = _Parser(f"clogsweep {command}", description=_COMMANDS[command], formatter_class=raw)
    add = parser.add_argument
    if command == "models":
        add("model", metavar="MODEL", nargs="?")
    elif command == "compile":
        add("models", metavar="MODEL", nargs="*")
    elif command == "figures":
        add("folder", metavar="FOLDER", type=_path)
    elif command == "cache":
        add("--clear", action="store_true", help="delete them; each is compiled again when needed")
    else:
        add("store", metavar="STORE")
    if command == "info":
        add("--verify", action="store_true", help="read every chunk, and mark bad ones to redo")
    if command == "export":
        add("file", metavar="FILE", type=_path)
    if command == "plot":
        add("-o", "--file", type=_path, help="a .png, .pdf or .svg; by default beside the store")
    if command in ("plot", "export"):
        add("settings", metavar="KEY=VALUE", nargs="*", default=[])
        add("--partial", action="store_true", help="accept an unfinished store")
    if command in ("plot", "export", "figures"):
        add("--overwrite", action="store_true", help="replace a file that is already there")
    return parser


def _dispatch(arguments: list[str]) -> int:
    first = arguments[0] if arguments else ""
    if first in _COMMANDS:
        options = vars(_parser(first).parse_intermixed_args(arguments[1:]))
        from . import commands

        return getattr(commands, first)(**options) or 0
    if first == "help" or {"-h", "--help"} & set(arguments):
        print(_RUN if first == "run" else _HELP)
        return 0
    if "--version" in arguments:
        print(f"clogsweep {__version__}")
        return 0
    multirun = bool({"-m", "--multirun"} & set(arguments))
    words = [word for word in arguments if word not in ("-m", "--multirun")]
    file = None
    if words[:1] == ["run"]:
        words = words[1:]
        if words and ("=" not in words[0] or _path(words[0]).is_file()):
            file, words = _path(words[0]), words[1:]
        elif not words:
            raise ValueError("run needs a FILE; see clogsweep --help")
    for word in words:
        if word.startswith("-") or not ("=" in word or word.startswith("~")):
            close = ["run " + word] if word.endswith((".yaml", ".yml")) else []
            close += difflib.get_close_matches(word, ["run", *_COMMANDS], n=1)
            hint = f"did you mean {close[0]!r}?" if close else "see clogsweep --help"
            raise ValueError(f"expected a command or KEY=VALUE, got {word!r}; {hint}")
    from . import sweeps

    sweeps.launch(file, words, multirun)
    return 0


def _farewell(arguments: list[str]) -> str:
    if arguments[:1] == ["compile"]:
        return "interrupted; finished programs are kept, and the same command goes on from here"
    if arguments[:1] and arguments[0] in _COMMANDS:
        return "interrupted; no file is left half written, and the same command starts afresh"
    return "interrupted; finished tiles are kept, and the same command goes on from here"


def _status(arguments: list[str]) -> int:
    try:
        with console.plain_warnings(), stage("starting"):
            return _dispatch(arguments)
    except KeyboardInterrupt:
        console.complain(_farewell(arguments))
        return console.INTERRUPTED
    except BrokenPipeError:  # as in `clogsweep models | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError:
        console.complain("out of memory; use fewer workers, or a smaller grid or selection")
        return 1
    except (ValueError, OSError) as error:
        console.complain(error)
        return 2 if isinstance(error, ValueError) else 1


def main(arguments: Sequence[str] | None = None) -> int:
    """Without arguments this is the command itself, and has the process to itself."""
    if arguments is not None:
        return _status(list(arguments))
    # Jobs of a multirun may share a GPU, of which each would take 75%.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    console.take_over(_farewell(sys.argv[1:]))
    status = _status(sys.argv[1:])
    # A failure may leave threads in XLA, or reads in Zarr, which would complain as Python ends.
    may_be_busy = any(thread.name in ("clogsweep", "zarr_io") for thread in threading.enumerate())
    if status == console.INTERRUPTED or (status and may_be_busy):
        console.leave(status)
    return status
