"""From a study, a user's file and overrides to plain settings.

Hydra composes the study and the overrides. A user's file never passes through it, and nothing is
ever resolved, so a config can neither name code to run nor read the environment.
"""

import contextlib
import itertools
import re
import shutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._catalogue import studies
from .._input import parse
from .._input.yaml_file import read_yaml
from .._system.extras import require
from ..kernels import _MODELS as MODELS

Settings = dict[str, Any]

KEYS = (
    *("study", "model", "grid", "points", "outputs", "store", "method", "seed", "samples"),
    *("overwrite", "extend", "dry_run", "executor", "scheduler", "workers", "device"),
    *("plot", "optimize", "fit", "predict", "chain", "schedule", "define"),
)
_PATHS = ("store", "points", "scheduler", "chain", "fit.data", "schedule.stages")
# Within these, an override of one entry leaves a file's other entries as they are.
_MERGED = {"fit": ("over", "groups"), "predict": ("grid",)}
_PARAMETERS = {k for m in MODELS.values() for k in m.parameters | (m.simulated or m).parameters}
_PARAMETERS.add("level")


class Override(NamedTuple):
    key: str
    text: str  # as Hydra reads it
    swept: bool


def _quote(value: str) -> str:
    if re.fullmatch(r"'.*'|\".*\"|null", value):
        return value

    def escaped(found: re.Match[str]) -> str:
        backslashes, quote = found.groups()
        return 2 * backslashes + ("\\'" if quote else "")

    return "'" + re.sub(r"(\\*)('|$)", escaped, value) + "'"


def _alternatives(formula: str, multirun: bool) -> list[str]:
    """In a multirun, a comma outside any brackets parts the formulas of two jobs."""
    depths = itertools.accumulate((x == "(") - (x == ")") for x in formula)
    marked = (
        "\0" if x == "," and not depth else x for x, depth in zip(formula, depths, strict=True)
    )
    return "".join(marked).split("\0") if multirun else [formula]


def _quoted_constraints(value: str, multirun: bool) -> str:
    """A list of them in square brackets, or one for each job."""
    listed = re.fullmatch(r"\s*\[(.*)\]\s*", value)
    each = _alternatives(listed[1], multirun=True) if listed else _alternatives(value, multirun)
    quoted = ",".join(_quote(text.strip()) for text in each if text.strip())
    return f"[{quoted}]" if listed else quoted


def _check_launcher(name: str) -> None:
    if name.startswith(("joblib", "submitit")):
        plugin = f"hydra_plugins.hydra_{name.split('_')[0]}_launcher"
        require(plugin, "launchers", f"hydra/launcher={name}")
    if name == "submitit_slurm" and not (shutil.which("sbatch") and shutil.which("srun")):
        raise ValueError(
            "hydra/launcher=submitit_slurm needs Slurm's sbatch and srun, which are not on the "
            "PATH; run it on a login node, or use submitit_local or joblib"
        )


def _with_ranges_listed(value: str) -> str:
    """Hydra 1.3 sorts a range by turning its ends round, which can give other values."""

    def listed(found: re.Match[str]) -> str:
        try:
            sweep = OverridesParser.create().parse_override(f"key={found[0]}")
        except HydraException:  # it is reported when the whole value is parsed
            return found[0]
        # Twelve digits drop the rounding of the steps, as in 0.30000000000000004.
        values = (x if isinstance(x, int) else float(f"{x:.12g}") for x in sweep.sweep_iterator())
        return f"choice({','.join(map(str, values))})"

    return (
        re.sub(r"\brange\s*\([^()]*\)", listed, value) if re.search(r"\bsort\b", value) else value
    )


def _override(word: str, multirun: bool, parameters: Collection[str]) -> Override:
    """One word of the command line, with its key in the known spelling."""
    key, _, value = word.partition("=")
    if word.lstrip("+~").startswith(("hydra.", "hydra/")):
        _check_launcher(value if key.lstrip("+").startswith("hydra/launcher") else "")
        return Override("hydra", word, False)
    top, *rest = key.lstrip("+~").split(".")
    parameter = parse.match(top, _PARAMETERS)
    if parameter and not parse.match(top, KEYS):
        raise ValueError(f"unknown key {top!r}; did you mean 'grid.{parameter}'?")
    top = parse.choice(top, KEYS, "key")
    key = ".".join([top, *(parse.match(part, parameters) or part for part in rest)])
    value = "null" if word.startswith("~") else value
    if not value.strip():
        raise ValueError(f"{key} must have a value, got none")
    if top == "study":
        names = [parse.choice(name, studies(), "study") for name in value.split(",")]
        value = ",".join(names)
    elif key == "optimize.objective" or (top == "define" and rest):
        is_weights = value.lstrip().startswith("{")
        value = value if is_weights else ",".join(map(_quote, _alternatives(value, multirun)))
    elif key == "optimize.subject_to" and value.strip() != "null":
        value = _quoted_constraints(value, multirun)
    elif key in _PATHS and not (top == "schedule" and value.lstrip().startswith(("[", "{"))):
        several = multirun and "://" not in value and not Path(value).exists()
        value = ",".join(map(_quote, value.split(",") if several else [value]))
    else:
        value = parse.tidy(value).replace("∞", "inf")
        value = _with_ranges_listed(value)
        value = _quote(value) if re.fullmatch(r"range\(.*\)", value) and not multirun else value
        value = re.sub(r"[\w*]*[^\0-\x7f][\w*]*", lambda m: _quote(m[0]), value)
    text = f"{'' if top == 'study' else '++'}{key}={value}"
    try:
        parsed = OverridesParser.create().parse_override(text)
    except HydraException:
        raise ValueError(
            f"{key} must be a number, a name, an axis or a [list], got {parse.brief(value)}"
        ) from None
    swept = parsed.is_sweep_override()
    if swept and not multirun:
        listed = ",".join(parsed.sweep_string_iterator()) if parsed.is_discrete_sweep() else "A,B"
        raise ValueError(
            f"{key} must be one value, got {value}: write '{key}=[{listed}]' for a list, "
            "a point for a decimal, or add -m for one job per value"
        )
    return Override(key, text, swept)


def _spelled(settings: Any, where: str, parameters: Collection[str]) -> Settings:
    found = parse.keyed(settings, KEYS, "key", where)
    if "chain" in found:
        raise ValueError(
            "chain must be given on the command line, since a file of settings runs no code; got "
            f"chain: {parse.brief(found['chain'])}"
        )
    if found.get("grid") is not None and "define" not in found:
        grid = found["grid"]
        names = grid if isinstance(grid, dict) else ()
        known = [*parameters, *(k for k in names if not parse.match(k, parameters))]
        found["grid"] = parse.keyed(grid, known, "parameter", "grid")
    return found


def _read_file(path: Path, parameters: Collection[str]) -> Settings:
    given = read_yaml(path)
    try:
        settings = _spelled(given, "the file", parameters)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    files = [(settings, "points")]
    for section, name in (("fit", "data"), ("schedule", "stages")):
        own = settings[section] if isinstance(settings.get(section), dict) else {}
        files += [(own, key) for key in own if parse.match(key, [name])]
    for owner, key in files:
        file = owner.get(key)
        beside = path.parent / Path(file).expanduser() if isinstance(file, str) else None
        if beside and beside.exists():
            owner[key] = str(beside)
    return settings


class Invocation:
    """A command's file and overrides, and the settings of each of its jobs."""

    def __init__(self, file: Path | None, given: list[str], multirun: bool) -> None:
        self.file, self.multirun = file, multirun
        chain = any(parse.match(word.partition("=")[0].lstrip("+"), ["chain"]) for word in given)
        has_formulas = any(word.lstrip("+").lower().startswith("define") for word in given)
        # A chain and formulas have names of their own, which must not be respelled.
        parameters = () if chain or has_formulas else _PARAMETERS
        self.own = _read_file(file, parameters) if file else {}
        parameters = () if "define" in self.own else parameters
        self.overrides = [_override(word, multirun, parameters) for word in given]
        keys = [override.key for override in self.overrides if override.key != "hydra"]
        twice = [key for key in keys if keys.count(key) > 1]
        if twice:
            raise ValueError(f"{twice[0]} must be given once, got it {keys.count(twice[0])} times")
        if chain and "model" in keys:
            raise ValueError("model and chain must not both be given, got both")
        self.keys = keys
        study = self.own.pop("study", None) or (
            None if file or chain or "model" in keys else "default"
        )
        self._texts = [override.text for override in self.overrides]
        if study and "study" not in keys:
            self._texts.insert(0, f"study={parse.choice(study, studies(), 'study')}")

    def settings(self, composed: DictConfig) -> Settings:
        """The study, under the file, under the overrides. Null means "not given"."""
        settings: Any = OmegaConf.to_container(composed, resolve=False)
        for key, value in self.own.items():
            if isinstance(value, dict) and isinstance(settings.get(key), dict):
                chosen = [k.split(".")[1] for k in self.keys if k.startswith(f"{key}.")]
                overridden = {name: settings[key][name] for name in chosen}
                for name in _MERGED.get(key, ()):
                    if any(k.startswith(f"{key}.{name}.") for k in self.keys):
                        own = value.get(name) if isinstance(value.get(name), dict) else {}
                        both = (own | overridden[name]).items()
                        overridden[name] = {k: x for k, x in both if x is not None}
                value = settings[key] | value | overridden
            if key not in self.keys:
                settings[key] = value
        for key in ("grid", "define"):
            if isinstance(settings.get(key), dict):
                settings[key] = {k: v for k, v in settings[key].items() if v is not None}
        return {key: value for key, value in settings.items() if value is not None}

    def for_each_job(self, job: Callable[[Settings], None]) -> None:
        with _hydra():
            if self.multirun:
                launcher = GlobalHydra.instance().hydra
                assert launcher is not None
                launcher.multirun("config", lambda cfg: job(self.settings(cfg)), self._texts, False)
                return
            composed = hydra.compose("config", self._texts)
        job(self.settings(composed))


@contextlib.contextmanager
def _hydra() -> Iterator[None]:
    try:
        with hydra.initialize_config_module(
            "clogsweep.conf", version_base="1.3", job_name="clogsweep"
        ):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
        raise ValueError(f"{str(error).strip().splitlines()[0]}{cause}") from None
    except Exception as error:
        if not type(error).__module__.startswith(("submitit", "joblib")):
            raise
        # A job's own error comes back inside the launcher's account of it.
        own = re.findall(r"^[\w.]*(?:Error|Lost): (.*)", str(error), re.MULTILINE)
        reason = own[-1] if own else str(error).strip().splitlines()[0]
        raise OSError(f"a job failed: {reason}; its logs are under results/multirun") from None
