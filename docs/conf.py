"""Settings for Sphinx, which builds these pages into a site. guide/install.md has the command."""

import re
from pathlib import Path

import pyxspde

project = "pyxspde"
release = pyxspde.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

smartquotes = False
default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pyxspde {release}"
html_show_copyright = False
html_copy_source = False


def _add_contents(app, name, source):
    """Make the sidebar from the tables of index.md, which then reads as plain Markdown too."""
    if name != app.config.root_doc:
        return
    for section in re.split(r"^## ", source[0], flags=re.MULTILINE)[1:]:
        caption = section.partition("\n")[0]
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def _unlink_sources(app, name, source):
    """Show a link to the repository as its text alone, since the site holds only the manual."""
    page = Path(app.env.doc2path(name))

    def shown(link):
        target = (page.parent / link[2].partition("#")[0]).resolve()
        return link[0] if target.is_relative_to(app.srcdir) else link[1]

    source[0] = re.sub(r"\[([^\[\]]+)\]\((\.\./[^)]+)\)", shown, source[0])


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("source-read", _unlink_sources)
