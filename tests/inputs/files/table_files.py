"""Tables written as the files of other programs, in memory."""

import io
import tempfile
import zipfile
from pathlib import Path

import openpyxl
import pyreadstat

from qiv import read_table


def read(content, **options):
    return read_table(opened(content), **options)


def opened(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def written(write, **options):
    file = io.BytesIO()
    write(file, **options)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def stata(frame, labels=None, version=118):
    return written(frame.to_stata, write_index=False, value_labels=labels, version=version)


def readstat(kind, frame, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        getattr(pyreadstat, f"write_{kind}")(frame, str(path), **options)
        return path.read_bytes()


def spss(frame, labels=None, **options):
    return readstat("sav", frame, variable_value_labels=labels, **options)
