"""Redraw the pictures of every study for the manual: python docs/_site/gallery.py"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from clogsweep._catalogue import studies

PICTURES = Path(__file__).parents[1] / "pictures"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="STUDY", help="by default all of them")
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().names or studies():
            subprocess.run(
                [sys.executable, "-m", "clogsweep", f"study={name}"], cwd=folder, check=True
            )
        for picture in Path(folder).glob("results/*.png"):
            shutil.copy(picture, PICTURES)
