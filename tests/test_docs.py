"""The manual's code runs."""

import logging
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        for number, code in enumerate(blocks(page), start=1):
            exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    finally:
        logging.getLogger("firedarcy").setLevel(logging.NOTSET)


def test_the_readme_shows_the_quick_start_demo():
    (shown,) = blocks(ROOT / "README.md")
    demo = (ROOT / "demos/quickstart.py").read_text()
    model = demo[demo.index("x, y = ") : demo.index("\nif firedarcy.plot_active_set")]
    assert model in shown


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\(docs/(\w+\.md)\)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}
