"""All that the rest of the package may ask of a manifest format."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

from steadycast.formats.locators import Locator
from steadycast.formats.presentation import Manifest, Reachable, Representation
from steadycast.formats.showing import Layout, SteeredSet


class MoreDocumentsError(Exception):
    """What was read leads on to these. Call again with them appended."""

    def __init__(self, locators: Sequence[Locator]) -> None:
        super().__init__()
        self.locators = locators


@runtime_checkable
class Linking(Protocol):
    """A format whose manifests may leave parts of themselves to other documents."""

    def with_links(self, data: bytes, url: str, documents: Sequence[tuple[bytes, str] | None]) -> bytes:
        """The manifest with those put in place, given each of its `links` and the URL that it came from.

        A link stays as it is where its document is None. Raises ManifestError.
        """


@runtime_checkable
class Indexing(Protocol):
    """A format whose rungs may each leave the list of their segments to other documents."""

    def documents_of(self, rung: Representation) -> tuple[Locator, ...]:
        """What must be fetched before the rung's segments are known."""

    def with_segments(self, rung: Representation, documents: Sequence[bytes]) -> Representation:
        """The rung with its segments, given what `documents_of` named. May raise MoreDocumentsError."""


@runtime_checkable
class Rewriting(Protocol):
    """A format in which one document holds a whole title, so that a viewer needs only that rewritten."""

    def rewrite(
        self, data: bytes, manifest: Manifest, steered: Mapping[str, SteeredSet], layout: Layout, /
    ) -> bytes | None:
        """What a viewer gets, or None if `data` will do. `steered` is by the set's key."""


class Format(Protocol):
    """What every format has. It may have any of the above too."""

    content_type: str
    suffix: str  # of a manifest's usual name, in lower case
    empty_edits: bool  # whether its players heed an empty edit in an init segment

    def recognises(self, start: bytes) -> bool | None:
        """Whether a body that starts so is a manifest of this format, or None if more of it is needed."""

    def read(self, data: bytes, url: str, reachable: Reachable) -> Manifest:
        """Raises ManifestError for the document as a whole. A set that cannot be read has a `problem`."""

    def escape(self, text: str) -> bytes:
        """A part of a URL, as it has to stand in a rewritten manifest."""
