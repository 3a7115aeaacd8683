"""XML as the mesh formats use it."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element, ParseError, fromstring

from parporo.mesh.formats.source import FormatError
from parporo.text import decode_narrow


def parse_xml(data: bytes) -> Element:
    """The tree, with tags and attribute names in lower case and without namespaces."""
    # The declared encoding is often wrong, and always after UTF-16 has been decoded.
    text = re.sub(r"\A\s*<\?(?i:xml)[^>]*>", "", decode_narrow(data.rstrip(b"\x1a")), count=1)
    try:
        root = fromstring(text)
    except ParseError as error:
        raise FormatError(f"the XML is damaged or cut short ({error})") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {key.lower(): value for key, value in element.attrib.items()}
    return root


def word(element: Element, key: str, default: str = "") -> str:
    """An attribute that is a keyword, in lower case."""
    return element.get(key, default).strip().lower()


def content(element: Element) -> bytes:
    """The element's own text, which may stand before or after its children."""
    return " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()


def child(element: Element, path: str) -> Element:
    found = element.find(path)
    if found is None:
        raise FormatError(f"<{element.tag}> has no <{path.replace('/', '> with a <')}>")
    return found
