"""Redraw the manual's pictures, which are the examples' named figures: python docs/draw.py"""

import os
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent

os.environ.pop("SKCARA_DATA", None)  # The public data are not ours to redistribute.
plt.switch_backend("agg")
plt.show = lambda: None
with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)  # The quickstart saves its picture where it runs.
    for example in ("quickstart", "plot_unmixing", "plot_synthetic_control", "plot_archetypes"):
        runpy.run_path(str(DOCS.parent / "examples" / f"{example}.py"))
        name = example.removeprefix("plot_")
        plt.figure(name).savefig(DOCS / "images" / f"{name}.png", dpi=100)
        plt.close("all")
    os.chdir(DOCS)
