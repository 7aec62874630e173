import inspect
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


CALLS = {name: getattr(hippo_torch, name) for name in hippo_torch.__all__ if not name.endswith("State")}
CALLS = {name: call for name, call in CALLS.items() if callable(call)}
for prefix, kind in ("layer", hippo_torch.LegS), ("block", hippo_torch.LegSBlock):
    CALLS |= {prefix: kind.forward, f"{prefix}.step": kind.step}
CALLS |= {"cell": hippo_torch.LegSCell.forward, "rnn": hippo_torch.LegSRNN.forward}
CALLS |= {"both": hippo_torch.BidirectionalMixer.forward, "attention": hippo_torch.MixerAttention.forward}


@pytest.mark.parametrize("name", CALLS)
def test_the_api_reference_gives_each_signature(name):
    """In full, or up to an ellipsis."""
    text = " ".join((ROOT / "docs/api.md").read_text("utf-8").split())
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(CALLS[name]).parameters.values()]
    actual = str(inspect.Signature([p for p in parameters if p.name != "self"])).replace("'", '"')
    documented = re.findall(rf"`{re.escape(name)}(\(.*?\))`", text)
    assert any(given == actual or (given.endswith("...)") and actual.startswith(given[:-4])) for given in documented)


def test_every_export_is_in_the_api_reference():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in hippo_torch.__all__ if not re.search(rf"`{name}\b", text)] == []
