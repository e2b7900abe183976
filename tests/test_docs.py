"""What the README and docs/ point at exists, and what they should list is listed."""

import re
from pathlib import Path

import pytest

import pouw_ray
from chain.params import Params

CLONE = Path(__file__).parents[1]
PAGES = [CLONE / "README.md", *sorted(CLONE.glob("docs/*.md"))]
SOURCE_PATH = r"(?:\.ci|actors|benchmarks|chain|docs|examples|pouw_ray|tests)/[\w./-]*[\w/]"
# Benchmarks write their figures here, and git ignores it.
GENERATED = "benchmarks/out/"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read_prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```$", "", page.read_text())


def list_anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)$", read_prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def list_links(page):
    links = re.findall(r'(?:\]\(|src=")([^)"]+)', read_prose(page))
    return [link for link in links if "://" not in link]


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in list_anchors(target))


@each_page
def test_links_lead_somewhere(page):
    assert [link for link in list_links(page) if not leads_somewhere(page, link)] == []


@each_page
def test_source_paths_exist(page):
    paths = re.findall(rf"(?<![\w/.-]){SOURCE_PATH}", page.read_text())
    assert [path for path in paths if not path.startswith(GENERATED) and not (CLONE / path).exists()] == []


@each_page
def test_names_are_in_the_files_that_are_said_to_hold_them(page):
    places = re.findall(rf"`(\w+)`\s+in\s+`({SOURCE_PATH}\.py)`", page.read_text())
    missing = [name for name, path in places if not re.search(rf"\b{name}\b", (CLONE / path).read_text())]
    assert missing == []


def test_the_readme_links_to_every_page():
    linked = {CLONE / link.partition("#")[0] for link in list_links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in linked] == []


def test_every_parameter_is_documented_once():
    section = (CLONE / "docs/ledger.md").read_text().partition("\n## Params\n")[2].partition("\n## ")[0]
    first_cells = "".join(re.findall(r"(?m)^\|[^|]*", section))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(Params.__struct_fields__)


def test_every_public_name_is_documented():
    manual = (CLONE / "docs/cli.md").read_text()
    assert [name for name in pouw_ray.__all__ if f"`{name}`" not in manual] == []
