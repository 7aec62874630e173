import re

import pytest

import hippo_torch
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch, budget):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in snippets(page):  # a page's snippets build on each other, and hold their own assertions
        exec(compile(snippet, page.name, "exec"), names)


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"^#+ (.*)", prose, re.M)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_every_export_is_in_the_api_reference():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    generated = re.findall(r"^::: hippo_torch\.(\w+)", text, re.MULTILINE)
    assert {*generated, "compat"} == set(hippo_torch.__all__)
    assert [name for name in hippo_torch.compat.__all__ if f"`{name}`" not in text] == []


@pytest.mark.parametrize("name", hippo_torch.__all__)
def test_every_export_has_a_docstring_to_make_its_reference_from(name):
    assert getattr(hippo_torch, name).__doc__
