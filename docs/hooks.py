"""MkDocs's hooks: they bring in the two pages that lie beside `docs/`, and typeset the mathematics."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_OUTER_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.docs_dir).parent
    for source, page in _OUTER_PAGES.items():
        text = (root / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(root / "LICENSE")))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the repository, where those pages have other names and places."""
    for source, page in (_OUTER_PAGES | {"LICENSE": "LICENSE.txt"}).items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(source)}", f"]({page}", markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """Formulas become MathML here, so that a page needs no script and no network."""

    def typeset(formula: re.Match[str]) -> str:
        tag, latex = formula.groups()
        display = "block" if tag == "div" else "inline"
        return f'<{tag} class="formula">{convert(html.unescape(latex), display=display)}</{tag}>'

    return _FORMULA.sub(typeset, content)
