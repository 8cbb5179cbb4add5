import os

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")

# What `make test-quick` runs, less the tests marked `slow`. A new folder is slow until it is listed here.
QUICK = (
    "tests/avr/",
    "tests/control/",
    "tests/docs/test_pages.py",
    "tests/formats/",
    "tests/quality/curves/",
    "tests/replay/",
    "tests/server/handlers/",
    "tests/test_address.py",
)


def pytest_xdist_auto_num_workers():
    """Many tests wait on a clock, which leaves cores free for two more."""
    return min((os.cpu_count() or 1) + 2, 8)


def pytest_itemcollected(item):
    if not item.nodeid.startswith(QUICK):
        item.add_marker("slow")
