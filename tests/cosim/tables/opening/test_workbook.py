"""Excel workbooks: the choice of a sheet, and dates in both of Excel's systems."""

import datetime as dt

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from cosim.errors import InputError
from tests.cosim.tables.support import DAY


def test_the_only_sheet_with_numbers_is_read(read):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Roof")
    sheet.append(["Date", "Time", "P"])
    for minute in range(3):
        sheet.append([dt.datetime(2012, 6, 3), dt.time(12, minute), 1.234])
    assert read(book, date=dt.date(2012, 6, 3)).values.tolist() == [1.234] * 3
    book.copy_worksheet(sheet)
    with pytest.raises(InputError, match="set sheet"):
        read(book)
    assert read(book, sheet="roof").values.tolist() == [1.234] * 3


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("form", ["h:mm", "[h]:mm", "yyyy-mm-dd h:mm", "General"])
def test_both_date_systems_under_a_block_of_titles(read, epoch, form):
    book = openpyxl.Workbook()
    book.epoch = epoch
    sheet = book.active
    for row in ([dt.datetime(2024, 5, 1, 8)], ["Meter", 4711], ["From", DAY], ["Rows", 25], [], ["Date", "P"]):
        sheet.append(row)
    first = 0 if form.endswith("]:mm") or form == "h:mm" else (DAY - epoch.date()).days
    for hour in range(25):
        sheet.append([first + hour / 24, hour / 24])
        sheet.cell(sheet.max_row, 1).number_format = form
    found = read(book, at=22, date=DAY, duration_s=7200)
    assert found.values[found.time_s >= 0] == pytest.approx([22 / 24, 23 / 24, 1])
