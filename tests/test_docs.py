import re
from pathlib import Path

import matplotlib as mpl
import pytest

from clogsweep import kernels
from clogsweep._cli.config import KEYS
from clogsweep.kernels._registry import MODELS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text("utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)))
def test_examples_run_and_their_assertions_hold(page, here):
    mpl.use("agg")
    exec(compile("\n".join(examples(page)), page, "exec"), {})


def test_links_lead_somewhere():
    for page, path in PAGES.items():
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", text(page)):
            file, _, anchor = link.partition("#")
            target = path.parent / (file or page)
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-") for h in headings], (page, link)


def test_every_output_and_key_is_documented():
    for model in MODELS.values():
        assert hasattr(kernels, model.name)
        for name in (*model.outputs, *model.parameters):
            assert f"`{name}`" in text("models.md")
    assert all(f"`{key}" in text("command-line.md") for key in KEYS)
