import re

import pytest

import hippo_torch
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch, budget):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in snippets(page):  # a page's snippets build on each other, and hold their own assertions
        exec(compile(snippet, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_export_is_in_the_api_reference():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in hippo_torch.__all__ if f"`{name}" not in text] == []
