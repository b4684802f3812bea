"""Settings for the manual: ``sphinx-build -W docs OUT``."""

from docutils import nodes
from latex2mathml.converter import convert

import pymanopt_rankadapt

project = "pymanopt-rankadapt"
author = "the pymanopt-rankadapt developers"
copyright = f"2026, {author}"
version = release = pymanopt_rankadapt.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples"]
html_theme, html_title = "furo", project
html_math_renderer = "mathml"
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,  # that page would load scripts from the web
    "show_signature": False,
    "reference_url": {},
}


def renderer(display):
    """Browsers show MathML by themselves, so the pages load no script."""

    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", renderer("inline"), renderer("block"))
