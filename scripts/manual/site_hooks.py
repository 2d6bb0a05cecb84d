"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The README and CONTRIBUTING become pages, and so does each source file that a page links to. The API's lists of
names become their docstrings. Mathematics becomes MathML, so the site needs no script from elsewhere.
"""

import html
import logging
import posixpath
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
_OUTSIDE = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
_API_PAGES = ("reference/api.md", "reference/api-plugins.md")
_LANGUAGES = {".py": "python", ".cff": "yaml", ".yaml": "yaml", ".toml": "toml", ".cpp": "cpp", ".h": "cpp"}

_CODE_OR_LINK = re.compile(r"^```.*?^```|(?<=\]\()(?![a-z]+:)([^)#\s]+)(?=[#)])", re.DOTALL | re.M)
_API_NAME = re.compile(r"^- \[`([\w.]+)`\]\((\S+)\)$", re.M)
_MATH_BLOCK = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.M)
_MATH = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)

log = logging.getLogger("mkdocs.hooks")


class Docstrings(griffe.Extension):
    def on_attribute_instance(self, *, attr, **_):
        if str(attr.value).startswith("_setting("):  # A recipe's fields are None until they are given.
            attr.value = "None"

    def on_instance(self, *, obj, **_):
        if obj.docstring:  # Griffe shows an example as code only under this heading.
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)


def on_files(files, config):
    for uri, name in _OUTSIDE.items():
        files.append(File.generated(config, uri, abs_src_path=str(ROOT / name)))
    for page in files.documentation_pages():
        for link in filter(None, _CODE_OR_LINK.findall(_API_NAME.sub("", page.content_string))):
            target = _target(page.src_uri, link)
            uri, path = _uri(target), ROOT / target
            # A link to a file that does not exist gets no page, so MkDocs reports it.
            if uri.startswith("source/") and path.is_file() and not files.get_file_from_path(uri):
                listing = f"`````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text()}`````\n"
                content = f"---\nsearch: {{exclude: true}}\n---\n# {target}\n\n{listing}"
                files.append(File.generated(config, uri, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri

    def moved(found):
        return posixpath.relpath(_uri(_target(here, found[1])), posixpath.dirname(here)) if found[1] else found[0]

    def docstring(found):
        if not (ROOT / _target(here, found[2])).is_file():
            log.warning("%s links to %s, which does not exist.", here, found[2])
        return f"::: {found[1]}\n"

    if here.startswith("source/"):
        return markdown
    if here in _API_PAGES:
        markdown = _API_NAME.sub(docstring, markdown)
    return _MATH_BLOCK.sub(r"$$\n\1$$", _CODE_OR_LINK.sub(moved, markdown))


def on_page_content(content, page, **_):
    def rendered(found):
        mathml = convert(html.unescape(found[2]), display="block" if found[1] == "[" else "inline")
        if "\\" in mathml:  # The converter passes on a command that it does not know.
            log.warning("%s has mathematics that cannot be rendered: %s", page.file.src_uri, found[2])
        return mathml

    return _MATH.sub(rendered, content)


def _target(uri, link):
    """The path in the repository that a page's link names."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(_OUTSIDE.get(uri, f"docs/{uri}")), link))


def _uri(target):
    """Where the site holds a file of the repository."""
    if target.startswith("docs/"):
        return target.removeprefix("docs/")
    return next((uri for uri, name in _OUTSIDE.items() if name == target), f"source/{target}.md")
