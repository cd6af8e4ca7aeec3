"""The manual's code runs, and the manual leaves nothing out."""

import logging
import re

import pytest

import firedarcy
from scripts.pictures import IMAGES, PAGES, PICTURE, ROOT, blocks, sources


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        for number, code in enumerate(blocks(page), start=1):
            exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    finally:
        logging.getLogger("firedarcy").setLevel(logging.NOTSET)
    for name, source in sources().items():
        assert source != ("-c", "\n".join(blocks(page))) or (tmp_path / name).is_file()


def test_every_picture_is_shown_can_be_redrawn_and_is_small():
    shown = {name for page in PAGES for name in re.findall(PICTURE, page.read_text())}
    assert shown == {path.name for path in IMAGES.iterdir()}
    assert shown - set(sources()) <= {"modflow_times.png"}  # a benchmark draws that one
    assert [name for name in shown if (IMAGES / name).stat().st_size > 150_000] == []


def test_the_gallery_shows_every_demo():
    shown = re.findall(r"^\$ python demos/(\S+)", (ROOT / "docs/gallery.md").read_text(), re.M)
    demos = {path.name: path.read_text() for path in ROOT.glob("demos/*.py")}
    modules = re.findall(r"^\s*(?:from|import) (\w+)", "\n".join(demos.values()), re.M)
    assert set(shown) >= set(demos) - {f"{name}.py" for name in modules}
    assert set(shown) <= set(demos)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. .*[ .](\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(["firedarcy", *firedarcy.__all__])


def test_the_readme_shows_the_quick_start_demo():
    (shown,) = blocks(ROOT / "README.md")
    demo = (ROOT / "demos/quickstart.py").read_text()
    model = demo[demo.index("x, y = ") : demo.index("\nif firedarcy.plot_active_set")]
    assert model in shown


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\(docs/(\w+\.md)\)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}
