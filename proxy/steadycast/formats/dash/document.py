"""An MPD as XML: recognising one, parsing it safely, and reading typed attributes."""

import codecs
import re
from fractions import Fraction
from html import escape
from typing import TypeAlias

from lxml import etree

from steadycast.formats.limits import MAX_MANIFEST_BYTES, MAX_MPD_DEPTH, ManifestError

Element: TypeAlias = etree._Element
_XLINK = "http://www.w3.org/1999/xlink"
XLINK_HREF, XLINK_ACTUATE = f"{{{_XLINK}}}href", f"{{{_XLINK}}}actuate"
ADDRESSING = ("SegmentTemplate", "SegmentList", "SegmentBase")

_WIDE_STARTS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_PROLOG = re.compile(r"(?:\s+|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)
_ROOT = re.compile(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([\w.-]+)[\s>/\[]")
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")
_CLAIMS_WIDE = re.compile(
    rb"\s*<\?xml[^>]{0,200}encoding\s*=\s*.(?:utf-?(?:16|32)|ucs|unicode)", re.IGNORECASE
)
_NO_ENTITIES = "the MPD declares XML entities, which are never expanded"
_TOO_DEEP = f"the MPD nests deeper than the limit of {MAX_MPD_DEPTH} elements"
_NUMBER = r"(\d{1,20}(?:\.\d{0,30})?|\.\d{1,30})"
_DURATION = re.compile(
    rf"P(?:{_NUMBER}Y)?(?:{_NUMBER}M)?(?:{_NUMBER}D)?(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?"
)
_DURATION_UNITS_S = (365 * 86400, 30 * 86400, 86400, 3600, 60, 1)
_INTEGER = re.compile(r"([+-]?\d{1,20})(?:\.0*)?")
_RATIO = re.compile(rf"{_NUMBER}(?:/([1-9]\d{{0,19}}))?")


def _wide_encoding(data: bytes) -> str | None:
    return next((encoding for start, encoding in _WIDE_STARTS if data.startswith(start)), None)


def looks_like_mpd(start: bytes) -> bool | None:
    """Whether a body that starts so is an MPD, or None if more of it is needed to tell."""
    if len(start) < 4:
        return None
    text = start.decode(_wide_encoding(start) or "utf-8-sig", errors="ignore")
    prolog = _PROLOG.match(text)
    rest = text[prolog.end() if prolog else 0 :]
    if root := _ROOT.match(rest):
        return root[1] == "MPD"
    return None if not rest or rest[0] == "<" else False


def parse_document(data: bytes) -> Element:
    """The MPD element. No entity is expanded, and nothing outside the document is read."""
    if len(data) > MAX_MANIFEST_BYTES:
        raise ManifestError(f"the MPD is larger than the limit of {MAX_MANIFEST_BYTES // 2**20} MiB")
    if not data.strip():
        raise ManifestError("the MPD is empty")
    if b"#EXTM3U" in data[:32].replace(b"\0", b""):
        raise ManifestError("this is an HLS playlist, not a DASH MPD, and a playlist must be in UTF-8")
    try:
        # Origins that transcode an MPD often leave its declaration as it was; the bytes are right.
        is_utf8 = data.startswith(codecs.BOM_UTF8) or _CLAIMS_WIDE.match(data)
        if encoding := _wide_encoding(data) or ("utf-8-sig" if is_utf8 else None):
            text = data.decode(encoding)
            declaration = _DECLARATION.match(text)
            data = text[declaration.end() if declaration else 0 :].encode()
        parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False, strip_cdata=False)
        root = etree.fromstring(data.lstrip(), parser)
    except (etree.XMLSyntaxError, UnicodeError) as error:
        # The parser's own guards come first where they trip, but name settings that nobody here has.
        if b"<!ENTITY" in data or "Excessive depth" in str(error):
            raise ManifestError(_NO_ENTITIES if b"<!ENTITY" in data else _TOO_DEEP) from None
        raise ManifestError(
            f"the MPD is not well-formed XML: {str(error).partition(' (<string>')[0]}"
        ) from None
    dtd = root.getroottree().docinfo.internalDTD
    if dtd is not None and any(True for _ in dtd.iterentities()):  # type: ignore[union-attr]
        raise ManifestError(_NO_ENTITIES)
    if name_of(root) != "MPD":
        raise ManifestError(f"this is not an MPD: its root element is {name_of(root)}")
    if root.xpath("boolean(" + "/*" * (MAX_MPD_DEPTH + 1) + ")"):
        raise ManifestError(_TOO_DEEP)
    return root


def parse_elements(data: bytes, namespace: str) -> list[Element]:
    """The elements of a remote entity, which may be none or several. `namespace` is theirs by default."""
    try:
        if encoding := _wide_encoding(data) or ("utf-8-sig" if data.startswith(codecs.BOM_UTF8) else None):
            data = _DECLARATION.sub("", data.decode(encoding), 1).encode()
    except UnicodeError as error:
        raise ManifestError(f"the MPD is not well-formed XML: {error}") from None
    declaration = _DECLARATION.match(data[:1000].decode("latin-1"))
    at = declaration.end() if declaration else 0
    start = f'<MPD xmlns="{escape(namespace)}" xmlns:xlink="{_XLINK}">'
    root = parse_document(data[:at] + start.encode() + data[at:] + b"</MPD>")
    if text_of(root):
        raise ManifestError("it is text, not XML elements")
    return [element for element in root if isinstance(element.tag, str)]


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def tag_beside(element: Element, name: str) -> str:
    """The tag for `name` in the namespace of `element`. Real MPDs misspell the namespace, or have none."""
    return element.tag[: element.tag.find("}") + 1] + name


def children(element: Element, name: str) -> list[Element]:
    return list(element.iterchildren(tag_beside(element, name)))


def child(element: Element, name: str) -> Element | None:
    return next(element.iterchildren(tag_beside(element, name)), None)


def text_of(element: Element) -> str:
    """A comment may stand before the text, or inside it."""
    return "".join([element.text or "", *(inner.tail or "" for inner in element)]).strip()


class Inherited:
    """Attributes and children looked up through several elements, the most specific first."""

    def __init__(self, *elements: Element | None) -> None:
        self.elements = [element for element in elements if element is not None]

    def owner(self, attribute: str) -> Element | None:
        return next((element for element in self.elements if attribute in element.attrib), None)

    def text(self, attribute: str) -> str:
        owner = self.owner(attribute)
        return "" if owner is None else owner.get(attribute, "").strip()

    def child(self, name: str) -> Element | None:
        found = (child(element, name) for element in self.elements)
        return next((element for element in found if element is not None), None)

    def _match(self, attribute: str, pattern: re.Pattern[str], kind: str) -> re.Match[str] | None:
        if not (text := self.text(attribute)):
            return None
        if match := pattern.fullmatch(text):
            return match
        raise self.error(attribute, f"is not {kind}")

    def error(self, attribute: str, problem: str) -> ManifestError:
        owner = self.owner(attribute)
        element = self.elements[0] if owner is None else owner
        value = "" if owner is None else f" ({self.text(attribute)[:60]!r})"
        return ManifestError(f"line {element.sourceline}: {name_of(element)}@{attribute} {problem}{value}")

    def integer(self, attribute: str, default: int, least: int = 0) -> int:
        if not (match := self._match(attribute, _INTEGER, "a whole number")):
            return default
        if int(match[1]) < least:
            raise self.error(attribute, f"is below {least}")
        return int(match[1])

    def ratio(self, attribute: str) -> Fraction:
        """A decimal or a fraction, and 0 if absent."""
        match = self._match(attribute, _RATIO, "a number")
        return Fraction(match[1]) / int(match[2] or 1) if match else Fraction(0)

    def duration_s(self, attribute: str) -> Fraction | None:
        if not (match := self._match(attribute, _DURATION, "an ISO 8601 duration")):
            return None
        parts = zip(match.groups("0"), _DURATION_UNITS_S, strict=True)
        return sum((Fraction(value) * unit_s for value, unit_s in parts), Fraction(0))
