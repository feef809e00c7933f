"""A column of numbers as a spreadsheet writes it, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Sequence

from ppdc_controller.model.errors import InputError


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{group} '’\u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[+-]?(?=[{decimal}]?\d){whole}([{decimal}]\d*)?([eE][+-]?\d+)?")


_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = " '’\u00a0\u202f"
_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUPING),
    ",": str.maketrans(",", ".", "." + _GROUPING),
}


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _FORMS.values())


def parse_column(
    cells: Sequence[str], point: bool, where: Callable[[int], str], what: str = "rate"
) -> list[float]:
    """The cells' values. One decimal mark holds for the column, and any cell may settle it.

    If none does, 1,234 is refused as ambiguous, and so is 1.234 unless `point` is the custom.
    """
    if point:
        try:
            return list(map(float, cells))
        except ValueError:
            pass
    mark, witness = None, 0
    for i, cell in enumerate(cells):
        if mark and _FORMS[mark].fullmatch(cell):
            continue
        fits = [each for each, form in _FORMS.items() if form.fullmatch(cell)]
        if not fits:
            raise InputError(
                f"{where(i)}: the {what} must be a finite number >= 0, not {cell[:60]!r}"
            )
        if mark:
            raise InputError(
                f"{where(i)}: {cell!r} and {cells[witness]!r} ({where(witness)}) "
                "use different decimal marks"
            )
        if len(fits) == 1:
            mark, witness = fits[0], i
    if mark is None:
        for i, cell in enumerate(cells):
            if "," in cell or ("." in cell and not point):
                raise InputError(
                    f"{where(i)}: the {what} {cell!r} is ambiguous; write "
                    f"{re.sub('[.,]', '', cell)} if it is whole, or {cell}0 if it has decimals"
                )
    plain = _PLAIN[mark or "."]
    return [float(cell.translate(plain)) for cell in cells]
