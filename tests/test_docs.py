"""The examples in the manual and in docstrings run, and its links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

import ctorch
from ctorch import cli

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
SOURCES = sorted(Path(ctorch.__file__).parent.rglob("*.py"))


def text(path):
    return path.read_text(encoding="utf-8")


def name(path):
    return str(path.relative_to(CHECKOUT))


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(text(p))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text(page)):
        lines_before = "\n" * text(page).count("\n", 0, example.start(1))
        exec(compile(lines_before + example[1], page, "exec"), namespace)


@pytest.mark.parametrize("source", [p for p in SOURCES if ">>>" in text(p)], ids=lambda p: p.stem)
def test_docstring_examples(source):
    parts = source.relative_to(Path(ctorch.__file__).parents[1]).with_suffix("").parts
    failed, attempted = doctest.testmod(importlib.import_module(".".join(parts)))
    assert attempted and not failed


def commands(page):
    """The words after `ctorch` in each line of the page's shell blocks."""
    blocks = "".join(re.findall(r"^```sh\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL))
    lines = re.findall(r"(?:^|&& |-m )ctorch (.*)", blocks.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=name)
def test_commands_parse(page):
    for words in commands(page):
        assert cli._parser(words[0]).parse_args(words).run


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_files_that_a_page_names_exist(page):
    files = re.findall(r"(?<![\w/])(?:experiments|tests)/[\w/]+\.py", text(page))
    assert not [file for file in files if not (CHECKOUT / file).exists()]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", text(page), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(?:ctorch\.)?(\w+)", text(CHECKOUT / "docs" / "api.md")))
    public = {
        n for top in ctorch.__all__ for n in [top, *getattr(getattr(ctorch, top), "__all__", [])]
    }
    assert not public - listed


def test_the_readme_lists_every_page():
    assert not [name(page) for page in PAGES[1:] if f"({name(page)})" not in text(PAGES[0])]
