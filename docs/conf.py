"""Sphinx settings. The tutorials are turned into notebooks and run on every fresh build."""

from pathlib import Path

import jupytext

import qiskit_hwlearn

project = "qiskit-hwlearn"
author = copyright = "The qiskit-hwlearn contributors"
release = qiskit_hwlearn.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb", "qiskit_sphinx_theme"]
html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"
exclude_patterns = ["_build"]

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True


def write_notebooks(app):
    folder = Path(app.srcdir, "tutorials")
    folder.mkdir(exist_ok=True)
    for script in (folder.parents[1] / "tutorials").glob("*.py"):
        notebook, name = jupytext.read(script), f"{script.stem}.ipynb"
        notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3"}
        notebook.cells[0].source += f"\n\n{{nb-download}}`Download this notebook <{name}>`"
        jupytext.write(notebook, folder / name)


def hide_private_constructor(app, what, name, item, options, signature, returns):
    """Classes that users only receive have constructors with underscored arguments."""
    if what == "class" and signature and ("(_" in signature or ", _" in signature):
        return "", None
    return None


def setup(app):
    app.connect("builder-inited", write_notebooks)
    app.connect("autodoc-process-signature", hide_private_constructor)
