"""This module reads XTbML, the XML format of the SOA's tables."""

import math
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from thiele.tables.life_table import BadTableError
from thiele.tables.published import Part, Published, axis_name

_AGAIN = "download the file again"


def read(text: str) -> Published:
    try:
        root = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise BadTableError("it declares a DTD or XML entities, which are refused", "remove the DOCTYPE") from None
    except (ParseError, ValueError) as problem:
        raise BadTableError(f"it is not well-formed XML: {problem}", _AGAIN) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "XTbML":
        raise BadTableError("it is XML, but not XTbML", "use a table from the SOA's site, or a CSV file")
    identity = _text(root, "ContentClassification/TableIdentity")
    return Published(
        int(identity[:9]) if identity.isdecimal() else None,
        _text(root, "ContentClassification/TableName"),
        _text(root, "ContentClassification/ContentType"),
        [_part(table) for table in root.findall("Table")],
    )


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())


def _number(text: str | None, shift: int = 0) -> float:
    try:
        digits, _, exponent = (text or "").strip().lower().partition("e")
        if math.isfinite(value := float(f"{digits}e{int(exponent or 0) - shift}")):
            return value
    except ValueError:
        pass
    raise BadTableError(f"`{(text or '').strip()[:40]}` stands where a number belongs", _AGAIN)


def _whole(text: str | None) -> int:
    if (value := _number(text)) % 1:
        raise BadTableError(f"{value:g} stands where a whole number belongs", _AGAIN)
    return int(value)


def _part(table: Element) -> Part:
    definitions = table.findall("MetaData/AxisDef")
    axes = tuple(axis_name(_text(axis, "AxisName") or axis.get("id", "")) for axis in definitions)
    shift = _whole(_text(table, "MetaData/ScalingFactor") or "0")
    cells: dict[tuple[int, ...], float] = {}
    for outer in table.findall("Values/Axis"):
        lead = (_whole(outer.get("t")),) if outer.get("t") else ()
        for cell in outer.iter("Y"):
            if not (cell.text or "").strip():
                continue
            key = (*lead, _whole(cell.get("t")))
            if len(key) == 1 and len(axes) == 2:  # An axis with a single value is left out.
                key += (_whole(_text(definitions[1], "MinScaleValue")),)
            if len(key) != len(axes) or key in cells:
                raise BadTableError(f"its values do not match its axes at {key}", _AGAIN)
            cells[key] = _number(cell.text, shift)
    return Part(_text(table, "MetaData/TableDescription"), axes, cells)
