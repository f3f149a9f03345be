"""The settings of `make docs`. A link to a missing page or heading is a warning, and a warning fails the build."""

project = html_title = "torchprop"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints, autodoc_preserve_defaults = "none", True
add_module_names, napoleon_use_ivar, toc_object_entries_show_parents = False, True, "hide"
