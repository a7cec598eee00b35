"""The manual: sphinx-build -W docs build/manual"""

import shutil
from pathlib import Path

from nparld_missing import __version__

project = "nparld-missing"
author = copyright = "the nparld-missing developers"
release = __version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_show_sourcelink = False
html_theme_options = {"navbar_center": [], "show_prev_next": True, "navigation_with_keys": False}
html_sidebars = {"**": ["pages"]}
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]

myst_heading_anchors = 3
# The notebooks hold their output, and CI runs them on their own.
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

_DOCS = Path(__file__).parent
_LINK_REPLACEMENTS = {
    "../notebooks/": "notebooks/",
    "../docs/": "../",
    "../CHANGELOG.md": "changelog.md",
}


def _copy_notebooks(app):
    """Copy the notebooks into docs/, the only directory that Sphinx reads."""
    shutil.rmtree(_DOCS / "notebooks", ignore_errors=True)
    ignored = shutil.ignore_patterns(".*")
    shutil.copytree(_DOCS.parent / "notebooks", _DOCS / "notebooks", ignore=ignored)


def _rewrite_links(app, name, source):
    """Point the links, which are relative to the repository, at the site's pages."""
    for repository_link, site_link in _LINK_REPLACEMENTS.items():
        source[0] = source[0].replace(f"]({repository_link}", f"]({site_link}")


def setup(app):
    app.connect("builder-inited", _copy_notebooks)
    app.connect("source-read", _rewrite_links)
