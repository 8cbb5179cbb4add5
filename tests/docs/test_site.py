"""The manual builds strictly, which checks its own links and anchors, and needs no other host."""

import re
import subprocess
import sys

import pytest
from lxml import html

from tests import needs
from tests.released.outside import KEPT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=needs.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def rows(page):
    cells = ([cell.text_content() for cell in row.iter("td")] for row in html.parse(page).iter("tr"))
    return [row for row in cells if row]


def test_no_page_loads_anything_from_another_host(site):
    loaded = [url for page in site.rglob("*.html") for url in html.parse(page).xpath("//@src | //link/@href")]
    loaded += [
        url for sheet in site.rglob("*.css") for url in re.findall(r"url\(\W?(.{8})", sheet.read_text())
    ]
    assert loaded
    assert [url for url in loaded if re.match("(https?:)?//", url)] == []


def test_every_setting_and_flag_is_listed_with_its_meaning(site):
    surface = (KEPT / "surface.txt").read_text()
    settings = {row[0]: row for row in rows(site / "reference/settings.html")}
    assert set(re.findall(r"^setting (.*)", surface, re.M)) <= set(settings)
    assert settings["cache.size_mb"][1:3] == ["512", "≥\xa00"]
    arguments = rows(site / "reference/commands.html")
    flags = {flag for row in arguments for flag in re.findall(r"--[\w-]+", row[0])}
    assert set(re.findall(r"^command steadycast \w+ (--.*)", surface, re.M)) - flags == {"--help"}
    assert [row[0] for row in (*settings.values(), *arguments) if not row[-1]] == []
