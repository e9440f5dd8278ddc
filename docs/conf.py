"""Sphinx's settings, for `make docs`."""

import sys
from importlib.metadata import version as version_of
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project, release = "aoi-gym", version_of("aoi-gym")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated_pages"]
root_doc = "contents"
default_role = "code"
html_theme, html_title, html_show_copyright = "furo", "aoi-gym", False
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 120, True
nb_execution_in_temp = nb_merge_streams = True
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # the aliases that they use are no part of the public interface
autodoc_default_options = {
    "members": True,
    "inherited-members": "Env, Wrapper, VecEnv, BaseException, object",  # but not from these
    "exclude-members": "Policy, Agent",  # type aliases, which api.rst describes
}
