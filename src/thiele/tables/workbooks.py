"""Workbooks are read here, and their sheets become rows of cells."""

import io
import re
import zipfile

from thiele import limits
from thiele.tables.life_table import BadTableError
from thiele.tables.sheets import Sheet, tidy_rows

_MOST_CELLS = 30_000_000


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_sheets(data: bytes, wanted: str | None = None) -> list[Sheet]:
    """Every sheet, or only `wanted` if there is one of that name."""
    from python_calamine import CalamineWorkbook

    try:
        may_show_percent = _inspect(data) if data.startswith(b"PK") else True
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [wanted] if wanted in book.sheet_names else book.sheet_names
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names if name}
        return [Sheet(name, list(tidy_rows(enumerate(grid, 1))), "", may_show_percent) for name, grid in grids.items()]
    except (BadTableError, KeyboardInterrupt):
        raise
    except BaseException as problem:  # A damaged file can panic the Rust reader, which is no Exception.
        message = f"it is not a workbook that can be read ({str(problem)[:80]})"
        raise BadTableError(message, "remove any password and save it again as .xlsx or .csv") from None


def _inspect(data: bytes) -> bool:
    """Refuses what the reader would choke on or pass over, and says whether any cell format is a percentage."""
    has_percent = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
            raise BadTableError("it is over the limit of 100 MB unpacked", "save only the sheet that is needed")
        for member in archive.infolist():
            content = archive.read(member)
            if b"<!ENTITY" in content:
                raise BadTableError("it declares XML entities", "save it again as a plain .xlsx")
            if re.search(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(</f>)?(<v ?/>|<v></v>)?</c>', content):
                raise BadTableError(
                    "it has formulas that were never calculated", "open it in a spreadsheet and save it"
                )
            if "styles" in member.filename:
                has_percent |= bool(re.search(rb'numFmtId="(9|10)"|formatCode="[^"]*%', content))
            # The reader holds a sheet as one dense block, so a lone far cell costs as much as a full sheet.
            places = re.findall(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>', content)
            width = max((int(name, 36) for name, _ in places), default=0)
            if width * max((int(row) for _, row in places), default=0) > _MOST_CELLS * 4:
                raise BadTableError("a sheet has cells far outside its table", "delete the stray cells")
    return has_percent
