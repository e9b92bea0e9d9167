"""Sphinx's settings. `make docs` builds from the project's root, so that links work in a clone too."""

from cops_jax import __version__

project = "cops_jax"
release = __version__
root_doc = "docs/index"
include_patterns = ["docs/**.md", "notebooks/*.ipynb", "cops_jax/datasets/CREDITS.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode", "sphinx_copybutton"]

myst_heading_anchors = 3

nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900
nb_output_stderr = "remove"  # Progress bars, and notes of long waits.
nb_merge_streams = True

default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # The docstrings give shapes, which say more.
add_module_names = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "cops_jax"
html_show_copyright = False
html_copy_source = False
html_extra_path = ["site/index.html"]  # It leads from the site's root to the first page.
html_static_path = ["site/tables.css"]
html_css_files = ["tables.css"]


def is_routing_method(_app, _kind, name, *_):
    """scikit-learn adds those to each estimator, and its own manual describes them."""
    return name.endswith("_request") or None


def without_private_fields(_app, kind, _name, _value, _options, signature, _result):
    """A class that has such fields is not built by hand, so its signature would only mislead."""
    return ("", None) if kind == "class" and ", _" in (signature or "") else None


def setup(app):
    app.connect("autodoc-skip-member", is_routing_method)
    app.connect("autodoc-process-signature", without_private_fields)
