"""The layout that the import contracts in pyproject.toml cannot hold."""

import ast
from collections import Counter
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
PACKAGE = TESTS.parent / "proxy" / "steadycast"
END_TO_END = {"deploy", "docs", "live", "players", "released"}


def folders(root, pattern):
    return {file.parent.relative_to(root) for file in root.rglob(pattern)}


PACKAGES = folders(PACKAGE, "*.py")


def test_no_two_modules_share_a_name():
    names = Counter(file.stem for file in PACKAGE.rglob("*.py") if file.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []


def test_every_folder_of_tests_is_a_folder_of_the_package_or_an_end_to_end_suite():
    strays = {
        folder for folder in folders(TESTS, "test_*.py") - PACKAGES if folder.parts[0] not in END_TO_END
    }
    assert not strays


def test_every_part_of_the_package_has_its_folder_of_tests():
    tested = {one for folder in folders(TESTS, "test_*.py") for one in (folder, *folder.parents)}
    layered = {Path("server"), Path("quality"), Path("formats")}
    assert {one for one in PACKAGES if len(one.parts) == 1 or one.parent in layered} <= tested


def test_the_top_of_server_is_the_app_dispatch_and_settings():
    assert {file.stem for file in (PACKAGE / "server").glob("*.py")} == {
        "__init__",
        "app",
        "dispatch",
        "settings",
    }


@pytest.mark.parametrize("folder", sorted(PACKAGES), ids=str)
def test_a_folders_docstring_says_what_it_may_import(folder):
    docstring = ast.get_docstring(ast.parse((PACKAGE / folder / "__init__.py").read_text()))
    assert "may import" in " ".join(docstring.lower().split())
