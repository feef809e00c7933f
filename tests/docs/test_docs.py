"""The manual's links resolve, and its tables of keys and routes agree with the code."""

import re
from pathlib import Path

import pytest

from tests.docs import tables

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def links(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_link_leads_to_a_file_and_to_one_heading():
    broken = [
        f"{page.name} -> {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchors(path).count(anchor) != 1)
    ]
    assert not broken


def test_the_readme_lists_every_page():
    listed = {path for path, _ in links(PAGES[0])}
    assert not [page.name for page in PAGES[1:] if page not in listed]


def test_the_pages_that_the_source_names_exist():
    files = [*ROOT.glob("ppdc_controller/**/*.py"), *ROOT.glob("docker/*.yaml")]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert not [name for name in named if not (ROOT / name).exists()]


@pytest.mark.parametrize("name", tables.PAGES)
def test_the_generated_tables_are_current(name):
    page = (tables.REFERENCE / name).read_text()
    assert page == tables.PAGES[name](page), "run scripts/update-docs"


def test_every_key_has_a_meaning():
    page = (tables.REFERENCE / "configuration.md").read_text()
    rows = [row for found in tables.KEYS.finditer(page) for row in found[3].splitlines()]
    assert rows
    assert not [row for row in rows if row.endswith("| |")]


def test_every_kind_of_alarm_is_listed():
    source = "".join(file.read_text() for file in ROOT.glob("ppdc_controller/**/*.py"))
    kinds = re.findall(r'AlarmKind\(\s*"(\w+)"', source)
    page = (tables.REFERENCE / "faults.md").read_text()
    assert kinds
    assert not [kind for kind in kinds if f"`{kind}`" not in page]
