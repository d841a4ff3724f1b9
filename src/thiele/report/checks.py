"""What `thiele check` found: for a terminal, for a program, as JUnit XML and as GitHub annotations."""

import re
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

from thiele.errors import Diagnostic, printable
from thiele.regression.runner import Check, Checked
from thiele.report.tables import Cell, from_rows

_MOST_CHANGES = 40
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _figure(value: float | str | None, form: str) -> Cell:
    return Cell("" if value is None else value if isinstance(value, str) else format(value, form), is_figure=True)


def failure_text(check: Check) -> str:
    if not check.changes:
        return "\n".join(map(str, check.errors or [check.failure]))
    rows = [
        (
            c.name,
            _figure(c.old, ",.11g"),
            _figure(c.new, ",.11g"),
            _figure(c.difference, "+,.2f" if abs(c.difference or 0) >= 10 else "+.4g"),
        )
        for c in check.changes[:_MOST_CHANGES]
    ]
    note = f"and {len(check.changes) - _MOST_CHANGES} smaller; --json lists them all" * (
        len(check.changes) > _MOST_CHANGES
    )
    return f"{check.failure}\n" + from_rows("Changes", "", ["Result", "Old", "New", "Difference"], rows, note).as_text()


def spec_text(checked: Checked) -> str:
    count = len(checked.checks)
    what = "a library" if checked.is_library and not count else f"{count} check{'s' * (count != 1)}"
    what += ", baseline written" * checked.is_updated
    headline = f"{checked.status}  {printable(checked.path)}" + ("" if checked.errors else f" ({what})")
    return "\n".join([headline, *(failure_text(check) for check in checked.checks if check.failure)])


def as_data(checked: Checked) -> dict[str, Any]:
    changes = [change for check in checked.checks for change in check.changes]
    return {
        "path": str(checked.path),
        "status": checked.status,
        "checks": len(checked.checks),
        **{name: [str(found) for found in getattr(checked, name)] for name in ("failures", "errors", "warnings")},
        "changes": [{"result": c.name, "old": c.old, "new": c.new, "difference": c.difference} for c in changes],
    }


def junit_xml(results: Sequence[Checked]) -> str:
    def element(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
        return ElementTree.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})

    def counts(checks: Sequence[Check]) -> dict[str, str]:
        failures, errors = sum(bool(c.failure) for c in checks), sum(bool(c.errors) for c in checks)
        return {"tests": str(len(checks)), "failures": str(failures), "errors": str(errors)}

    by_spec = [(checked.path.as_posix(), checked.checks or [Check("compiles")]) for checked in results]
    root = ElementTree.Element("testsuites", {"name": "thiele", **counts([c for _, checks in by_spec for c in checks])})
    for path, checks in by_spec:
        suite = element(root, "testsuite", name=path, **counts(checks))
        for check in checks:
            case = element(suite, "testcase", classname=path, name=check.name, file=path, line=check.line)
            if fault := next(iter(check.errors), check.failure):
                element(case, "error" if check.errors else "failure", message=fault.message).text = failure_text(check)
    ElementTree.indent(root)
    return _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode", xml_declaration=False)) + "\n"


def _annotation(found: Diagnostic, text: str, path: str) -> str:
    def escaped(words: str, special: str) -> str:
        return re.sub(f"[%\r\n{special}]", lambda match: f"%{ord(match[0]):02X}", words)

    level, span = {"warning": "warning", "note": "notice"}.get(found.severity, "error"), found.span
    place = f"file={escaped(span.source.name if span else path, ':,')},line={span.line if span else 1}"
    return f"::{level} {place},col={span.column if span else 1},title=thiele::{escaped(text, '')}"


def annotations(checked: Checked) -> Iterator[str]:
    for found in (*checked.errors, *checked.warnings):
        yield _annotation(found, f"{found.message}\n{found.remedy}".strip(), str(checked.path))
    for check in checked.checks:
        if found_ := check.failure:
            text = failure_text(check) if check.changes else f"{found_.message}\n{found_.remedy}".strip()
            yield _annotation(found_, text, str(checked.path))
