"""Redraw the manual's pictures: python docs/draw.py [page.md ...]

A page's snippets run in order, and each picture is the figure that they drew last before it. If
they drew none, it is the figure with the picture's name in the example of that name. The chart of
speeds comes from its benchmark instead.
"""

import os
import re
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
SNIPPET_OR_PICTURE = re.compile(r"^```python\n(.*?)^```|^!\[[^]]*\]\(([^)]+)\)", re.M | re.S)


def draw(page):
    namespace = {}
    parts = SNIPPET_OR_PICTURE.findall(page.read_text("utf-8"))
    while parts and not parts[-1][1]:  # Snippets after the last picture need not run.
        parts.pop()
    for snippet, link in parts:
        if snippet:
            exec(compile(snippet, str(page), "exec"), namespace)
            continue
        picture = page.parent / link
        if plt.get_fignums() or run_example(picture.stem):
            plt.savefig(picture, dpi=100)
            print("Drew", picture.relative_to(ROOT))
        plt.close("all")


def run_example(name):
    """Make the named figure of an example the current one. Return whether there is an example."""
    for script in ROOT / "examples" / f"{name}.py", ROOT / "examples" / f"plot_{name}.py":
        if script.exists():
            runpy.run_path(str(script))
            if name not in plt.get_figlabels():
                raise LookupError(f"{script.name} draws no figure named {name!r}.")
            plt.figure(name)
            return True
    return False


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    os.environ.pop("SKCARA_DATA", None)  # The public data are not ours to redistribute.
    plt.switch_backend("agg")
    plt.show = lambda: None
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # Some of the code saves files where it runs.
        for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
            draw(page)
        os.chdir(ROOT)
