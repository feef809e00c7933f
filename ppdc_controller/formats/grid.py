"""Lines of cells in a file that need not have a header: an edge list or a matrix."""

import csv
import re
from pathlib import Path

from ppdc_controller.model.errors import InputError

_BLANK = re.compile(r'[\s,;|"\x1a]*($| # )')
# Excel's `sep=;` is no data either, but its #N/A and #REF! are.
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|sep=.$)')


class Grid:
    """The lines that hold cells. They are split on demand, as a matrix may have millions."""

    def __init__(self, text: str, path: str | Path) -> None:
        self.path = path
        self.lines = [
            (number, line)
            for number, line in enumerate(text.split("\n"), 1)
            if not _BLANK.match(line) and not _COMMENT.match(line)
        ]
        # The last line, because the first may be a title.
        last = self.lines[-1][1] if self.lines else ""
        bare = re.sub(r'"[^"]*"|\{.*|\s#.*', "x", last).strip()
        self.delimiter = next((mark for mark in "\t;|," if mark in bare), " ")
        self.point = self.delimiter != ";"

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.path}:{self.lines[row][0]}"

    def cells(self, row: int) -> list[str]:
        return self.split(self.lines[row][1], row)

    def split(self, line: str, row: int) -> list[str]:
        line = line.partition(" # ")[0]
        if '"' not in line:
            if self.delimiter == " ":
                return line.split()
            return [cell.strip() for cell in line.split(self.delimiter)]
        line = line.strip() if self.delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{self.where(row)}: not valid CSV ({error})") from None
        return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that a spreadsheet adds at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
