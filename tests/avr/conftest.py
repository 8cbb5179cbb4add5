import importlib
import importlib.util

import pytest

from tests import needs


@pytest.fixture
def oracle():
    """cvxpy cannot yet be installed on the newest Python."""
    if importlib.util.find_spec("cvxpy") is None:
        needs.missing("cvxpy")
    return importlib.import_module("tests.avr.oracle")
