"""Sphinx's settings. Build the site with `sphinx-build -W docs build/site`."""

from typing import Any

project = html_title = "skdelta"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "alphabetical"
napoleon_use_ivar = True
napoleon_use_rtype = False


def _is_left_out(_app: Any, _kind: str, name: str, member: Any, skip: bool, _options: Any) -> bool:
    """A class lists its fitted attributes itself, and sktime documents its own methods."""
    is_ours = (getattr(member, "__module__", None) or "").startswith("skdelta")
    return skip or not is_ours or name == "get_test_params"


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_left_out)
