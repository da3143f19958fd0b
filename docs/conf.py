"""The site is built from the project's root, so that links work in it and in a checkout alike."""

import shutil
from pathlib import Path

import robustmix

project, release = "robustmix", robustmix.__version__
copyright = "the robustmix developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "vignettes/[0-9]*.py"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
html_theme, html_title = "furo", "robustmix"
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # 100 columns fit

CONTENTS = {
    "Course: first fits": ["vignettes/0[1-5]*"],
    "Course: variances, curves, selection": ["vignettes/0[6-9]*", "vignettes/10*"],
    "Course: groups": ["vignettes/1[1-4]*"],
    "Course: mixtures": ["vignettes/1[5-8]*"],
    "Course: your own models": ["vignettes/19*", "vignettes/2*"],
    "Using it": ["choosing", "from_r", "from_texts", "formulas", "models", "input"],
    "After the fit": ["reporting", "inference", "diagnostics", "other_libraries"],
    "Variances and weights": ["dispersion", "weights"],
    "Curves and selection": ["smooths", "semiparametric", "regularization"],
    "Groups": ["random_effects", "factors", "groups"],
    "Models": ["mixtures", "bayes", "families"],
    "Methods": ["methods", "robust", "hellinger", "contamination"],
    "Reference": ["api", "limits", "validation", "speed", "architecture"],
}


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "\n".join(page if "/" in page else f"docs/{page}" for page in pages)
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{entries}\n```\n"
            )


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir) / "README.html", Path(app.outdir) / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
