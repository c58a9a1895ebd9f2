"""A page's Python blocks run in order. A text block straight after one is what it prints."""

import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import lipopt as lo
from lipopt.solvers.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)

matplotlib.use("Agg")


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in read(page)], ids=name_of)
def test_code_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for code, shown in BLOCK.findall(read(page)):
        exec(compile(code, name_of(page), "exec"), namespace)
        assert capsys.readouterr().out == shown
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([\w./-]+)[^)]*\)", read(page))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_every_public_name_option_and_status_is_documented():
    words = set(re.findall(r"\w+", " ".join(map(read, PAGES))))
    assert not {*lo.__all__, *Options.__dataclass_fields__, *lo.Status} - words
    assert all(f"(docs/{page.name})" in read("README.md") for page in ROOT.glob("docs/*.md"))
