"""MkDocs hooks: the README as the home page, the kernels' reference, and equations as MathML."""

import html
import inspect
import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from clogsweep import kernels

ROOT = Path(__file__).parents[2]


def _entry(name, function):
    given = inspect.signature(function).parameters.values()
    names = (p.name if p.default is p.empty else f"{p.name}={p.default}" for p in given)
    text, _, arguments = function.__doc__.partition("\n\nArgs:")
    arguments = re.sub(r"\n {4}(\w+):", r"\n- `\1`:", arguments)
    prose = re.split(r"(\$[^$]+\$|`[^`]+`)", f"{text}\n{arguments}")
    text = "".join(x if i % 2 else re.sub(r"([*\[])", r"\\\1", x) for i, x in enumerate(prose))
    return f"### {name}\n\n```python\n{name}({', '.join(names)})\n```\n\n{text}\n"


def _kernels():
    parts = [f"# Kernels\n\n{kernels.__doc__}"]
    for name in kernels.__all__:
        module = getattr(kernels, name)
        names = module.MODEL.outputs if hasattr(module, "MODEL") else module.__all__
        parts.append(f"## {name}\n\n{module.__doc__}".replace("*", r"\*"))
        parts += [_entry(key, getattr(module, key)) for key in names]
    return "\n".join(parts)


def on_startup(**_):
    """The reader of docstrings cannot follow the folders' renaming, so it gets a renamed copy."""
    shutil.rmtree(package := ROOT / "build/api/clogsweep", ignore_errors=True)
    shutil.copytree(ROOT / "sweep", package)
    shutil.copytree(ROOT / "kernels", package / "kernels")


def on_files(files, config):
    home = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages = {"index.md": re.sub(r"\]\((CITATION.cff|LICENSE)\)", r"](\1.txt)", home)}
    pages |= {
        f"{name}.txt": (ROOT / name).read_text("utf-8") for name in ("CITATION.cff", "LICENSE")
    }
    for name, text in (pages | {"kernels.md": _kernels()}).items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_content(content, **_):
    def mathml(match):
        tex = html.unescape(match[2]).strip()[2:-2]
        display = "block" if match[1] == "div" else "inline"
        return f'<{match[1]} class="arithmatex">{convert(tex, display=display)}</{match[1]}>'

    return re.sub(r'<(span|div) class="arithmatex">(.*?)</\1>', mathml, content, flags=re.DOTALL)
