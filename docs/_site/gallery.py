"""Redraw the pictures of the studies and of the tutorial, for the manual."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from clogsweep._catalogue import studies

PICTURES = Path(__file__).parents[1] / "pictures"


def follow_tutorial(folder):
    page = (PICTURES.parent / "tutorial.md").read_text("utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    for picture in folder.glob("*.png"):
        shutil.copy(picture, PICTURES / f"tutorial-{picture.name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="a study, or tutorial; by default all"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().names or [*studies(), "tutorial"]:
            if name == "tutorial":
                follow_tutorial(Path(folder))
                continue
            subprocess.run(
                [sys.executable, "-m", "clogsweep", f"study={name}"], cwd=folder, check=True
            )
        for picture in Path(folder).glob("results/*.png"):
            shutil.copy(picture, PICTURES)
