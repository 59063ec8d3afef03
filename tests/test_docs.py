"""The manual's code runs, and its pages show what they should, on GitHub and when built."""

import ast
import re

import griffe
import pytest

from tests.support import ROOT


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)


def matches(pattern, flags=0):
    return [(p, m) for p in PAGES for m in re.findall(pattern, p.read_text("utf-8"), flags)]


@pytest.mark.slow
def test_the_api_reference_shows_docstring_examples_as_code():
    examples = 0
    for path in ROOT.glob("torch_vr/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if documented and ">>>" in (text := ast.get_docstring(node) or ""):
                sections = griffe.Docstring(text).parse("google", warnings=False)
                kinds = {s.kind.value for s in sections if ">>>" in str(s.as_dict())}
                assert kinds == {"examples"}, (path, getattr(node, "name", ""))
                examples += 1
    assert examples > 50


def test_no_page_includes_a_file_that_github_would_not_show():
    assert not matches(r"-\s*8\s*<\s*-")  # also as a formatter would space it


def test_every_benchmark_table_stands_in_its_page():
    tables = matches(r"<!-- table (\S+) -->(.*?)<!-- end -->", re.DOTALL)
    assert len(tables) == len(matches("<!-- table ")) > 30
    for _, (name, table) in tables:
        widths = [row.count(" | ") for row in table.strip().splitlines()]
        assert len(widths) > 2 and len(set(widths)) == 1, name


def test_every_link_leads_somewhere_on_github():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    for page, (path, anchor) in matches(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)"):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (page, path, anchor)


def test_the_gallery_has_every_example():
    shown = re.findall(
        r"\(\.\./examples/(\w+\.py)\)", (ROOT / "docs/gallery.md").read_text("utf-8")
    )
    assert sorted(shown) == sorted(path.name for path in ROOT.glob("examples/*.py"))
