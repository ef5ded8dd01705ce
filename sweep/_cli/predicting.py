"""The `predict:` of a job that fits."""

from typing import Any

import numpy as np
import xarray as xr

from .._fit.predict import Held, Question, predict
from .._fit.request import Fit
from .._input import parse
from .._request import POINT
from .._results import report
from .._results.export import export
from .._system.progress import say
from . import console
from .commands import picture_path
from .naming import digest


def read(given: Any, source: Any, fit: Fit) -> dict[str, Any]:
    """Its keys. They are tried on made-up estimates, so that a mistake shows before the fit."""
    keys = parse.keyed(given, ("outputs", "grid", "confidence"), "predict key", "predict")
    question = Question(source, keys.get("outputs"), keys.get("grid"), keys.get("confidence", 0.95))
    observed, box = ("t", fit.request.fit.get("variable")), fit.search.box
    fixed = {
        key: np.unique(values).tolist() if dims == (POINT,) else [values.flat[0]]
        for key, (values, dims) in fit.request.axes.items()
        if not (dims == (POINT,) and key in observed)
    }
    question.request(Held(box.named(box.middle), fixed))
    return keys


def run(keys: dict[str, Any], found: xr.Dataset, source: Any, store: str, draws: bool) -> None:
    """The files are named after the question and the estimates, so an old one is never stale."""
    result = predict(found, model=source, **keys)
    say(report.of_prediction(result))
    path = picture_path(store, f"-predicted-{digest([keys, found.attrs.get('report')])}")
    table = path.with_suffix(".csv")
    if not table.exists():
        export(result, table, overwrite=False)
    say(table)
    if draws and result.sizes and max(result.sizes.values()) > 1:
        from .._pictures import canvas, picture

        if canvas.is_ours(path):
            canvas.save(picture(result, {}, source)[1], path)
            say(path)
        else:
            console.complain(f"{path} is not clogsweep's, so no picture is drawn")
