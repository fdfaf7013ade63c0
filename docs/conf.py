"""Build the site with: sphinx-build -W docs docs/_build"""

from sphinx.util.logging import get_node_location
from sphinx_gallery.sorting import ExplicitOrder

import skcara

project = "skcara"
release = skcara.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_show_copyright = False
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(
        [
            "quickstart.py",
            "plot_unmixing.py",
            "plot_synthetic_control.py",
            "plot_archetypes.py",
            "*",
        ]
    ),
    "download_all_examples": False,
}


def as_plain_text(app, env, reference, text):
    """Docstrings inherited from scikit-learn refer to its manual, and the build is offline."""
    return text if "docstring of sklearn." in (get_node_location(reference) or "") else None


def setup(app):
    app.connect("missing-reference", as_plain_text)
