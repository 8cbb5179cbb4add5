"""Says which library a slim install lacks, before the work that needs it begins."""

from importlib.util import find_spec

from steadycast.errors import SteadycastError


def require(library: str, purpose: str) -> None:
    if find_spec(library) is None:
        raise SteadycastError(
            f"{purpose} needs {library}, which a slim install leaves out. Use a full one: pip install ."
        )
