"""Redraw the pictures of the studies and of the pages that draw any, for the manual."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from clogsweep._catalogue import studies
from clogsweep._pictures.paper import draw_figures

PICTURES = Path(__file__).parents[1] / "pictures"


PAGES = "tutorial", "theory", "pictures", "gallery"


def follow(name, folder):
    page = (PICTURES.parent / f"{name}.md").read_text("utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    for picture in folder.glob("*.png"):
        shutil.move(picture, PICTURES / f"{name}-{picture.name}")


def draw_the_chain(folder):
    """The state diagram is the first of the paper's figures."""
    shutil.copy(next(draw_figures(folder / "paper", overwrite=True)), PICTURES / "chain.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"a study, chain, or one of {PAGES}; by default all",
    )
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().names or [*studies(), *PAGES, "chain"]:
            if name == "chain":
                draw_the_chain(Path(folder))
            elif name in PAGES:
                follow(name, Path(folder))
            else:
                command = [sys.executable, "-m", "clogsweep", f"study={name}"]
                subprocess.run(command, cwd=folder, check=True)
        for picture in Path(folder).glob("results/*.png"):
            shutil.copy(picture, PICTURES)
