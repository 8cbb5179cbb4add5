"""What the pages say: no internal target, no history, and no name that leads nowhere."""

import re

import pytest
from markdown.extensions.toc import slugify

from steadycast.server.process.config import fields
from tests.needs import ROOT

PACKAGE = ROOT / "proxy/steadycast"
OUTSIDE = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "manifests/README.md"]
PAGES = [*OUTSIDE, *sorted((ROOT / "docs").rglob("*.md"))]
_CODE = ("proxy", "tests", "benchmarks", "deploy", "docker", "grafana", "manifests", ".ci")
UNWANTED = re.compile(
    r"\b(the|our) (target|goal)s?\s+(is|are|was|were|of)\b|\|\s*targets?\s*\||\btargets?:? [\d.]+"
    r"|\b(meets?|miss(es)?|met|missed) (the|its|our) target|\b(earlier|previous) (run gave|version had)"
    r"|\b(measured|tried|tested|also|was) once\b|\| once\b|\b(previously|formerly|originally)\b"
    r"|\bwe used to\b|\bused to be\b|\bissue #?\d|\bTODO\b",
    re.I,
)


def found_in(paths, pattern):
    return [(path, one) for path in paths for one in re.findall(pattern, path.read_text())]


@pytest.mark.parametrize(
    "text", ["The target is 80%", "| Ratio | Target |", "Target 0.35", "Measured once", "See issue 4"]
)
def test_the_guard_knows_a_target_and_a_piece_of_history(text):
    assert UNWANTED.search(text)


def test_no_page_has_an_internal_target_or_history():
    assert [(page.name, one[0]) for page in PAGES for one in UNWANTED.finditer(page.read_text())] == []


def resolves(folder, link):
    path, _, anchor = link.partition("#")
    if not (folder / path).exists():
        return False
    headings = re.findall(r"^#+ (.*)", (folder / path).read_text(), re.M) if anchor else []
    return not anchor or anchor in {slugify(heading, "-") for heading in headings}


def test_links_from_outside_the_manual_resolve():
    links = found_in(OUTSIDE, r"\]\((?!http)([^)]+)\)")
    assert links
    assert [(page.name, link) for page, link in links if not resolves(page.parent, link)] == []


def test_pages_named_in_code_exist():
    kinds = (".py", ".js", ".html", ".yml", ".yaml", ".cfg", ".json", "")
    files = [one for top in _CODE for one in (ROOT / top).rglob("*") if one.is_file() and one.suffix in kinds]
    named = found_in(files, r"(?<!tests/)\bdocs/[\w/-]+\.\w+(?:#[\w-]+)?")
    assert named
    assert [(file.name, path) for file, path in named if not resolves(ROOT, path)] == []


def test_files_and_benchmarks_named_in_pages_exist():
    tops = "|".join([*_CODE, "docs", *(one.name for one in PACKAGE.iterdir() if one.is_dir())])
    paths = {path for _, path in found_in(PAGES, rf"`((?:{tops})/[\w./-]*)`")}
    modules = found_in(PAGES, r"python -m ((?:benchmarks|tests)[\w.]+)")
    paths |= {module.replace(".", "/") + ".py" for _, module in modules}
    assert paths and modules
    assert (
        sorted(path for path in paths if not (ROOT / path).exists() and not (PACKAGE / path).exists()) == []
    )


def test_settings_named_in_pages_exist():
    known = dict(fields())
    tables = "|".join({key.partition(".")[0] for key in known if "." in key})
    named = {key for _, key in found_in(PAGES, rf"(?:`|--set )((?:{tables})\.\w+)")}
    assert named
    assert sorted(named - set(known)) == []


def test_the_map_has_every_package():
    packages = {f"`{one.parent.name}/`" for one in PACKAGE.glob("*/__init__.py")}
    assert packages - set(re.findall(r"`\w+/`", (ROOT / "docs/architecture.md").read_text())) == set()
