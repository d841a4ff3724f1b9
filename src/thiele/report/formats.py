"""This module tells from an output's name whether HTML may be written to it."""

from pathlib import Path

_OTHER_FORMATS = ".xlsx .xls .xlsm .xlsb .ods .csv .tsv .parquet .json .pdf .doc .docx .odt .pptx .zip .gz".split()


def is_other_than_html(path: Path) -> bool:
    """Tell whether the name promises a format that a web page is not, so that no program would open the file."""
    return path.suffix.lower() in _OTHER_FORMATS
