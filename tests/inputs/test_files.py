import io

import numpy as np
import pandas as pd
import pytest

import jtsou
from jtsou._inputs.files import text as files

DAYS = pd.to_datetime(["2024-01-02", "2024-01-15", "2024-02-01"])
VALUES = [3.5, -4.25, 1234.0]
PLAIN = "Date,Price\n2024-01-02,3.5\n2024-01-15,-4.25\n2024-02-01,1234\n"


def read(text, **options):
    return jtsou.read_series(
        io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options
    )


def table(dates, values=("3.5", "-4.25", "1234"), separator=","):
    rows = zip(("Date", *dates), ("Price", *values), strict=True)
    return "\n".join(map(separator.join, rows))


ISO = DAYS.strftime("%Y-%m-%d")
FORMATS = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", '"%B %d, %Y"']
FORMATS += ["%a %d %b %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00+01:00", "%m/%d/%Y 12:00 AM"]


@pytest.mark.parametrize(
    "text",
    [
        *(PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        PLAIN.replace("Price", "Prix réel").encode("cp1252"),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n")),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")),
        *(table(DAYS.strftime(form)) for form in FORMATS),
        table(ISO, ["3,5", "-4,25", "1.234"], ";"),
        table(ISO, ['"3,5"', '"−4,25"', "1 234"]),
        table(ISO, ["$3.50", "($4.25)", '"$1,234.00"']),
        table(ISO, ["3.5 EUR", "4.25-", "1.234e3"]),
        table(ISO[::-1], ["1234", "-4.25", "3.5"]),
        PLAIN.partition("\n")[2],
        f"Gas prices\nExported,2024-05-01\nRows,3\n\n{PLAIN}# the end\nSource: our own\n",
        PLAIN.replace("2024-02", "Date,Price\n2024-02"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        pd.DataFrame({"Price": VALUES, "Hub": "A", "Date": ISO}).to_csv(),
    ],
)
def test_an_ordinary_file_gives_the_clean_series(text):
    series = read(text)
    assert series.tolist() == VALUES and (series.index == DAYS).all()


def test_names_blanks_and_paths(tmp_path):
    (tmp_path / "prices.csv").write_text(table(ISO, ["1", "", "N/A"]) + "\n2024-03-01,2")
    series = jtsou.read_series(tmp_path / "prices.csv")
    np.testing.assert_array_equal(series, [1, np.nan, np.nan, 2])
    assert (series.index.name, series.name) == ("Date", "Price")


TWO = "Date,Bid,Ask\n2024-01-02,1,3.5\n2024-01-15,7,-4.25\n2024-02-01,2,1234"


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        (
            TWO,
            "line 1: 2 columns hold numbers; pass column= .*'Bid', 'Ask'",
            {"column": "ask"},
            3.5,
        ),
        (TWO, "pass column=", {"column": 1}, 1),
        (
            table(["02/01/2024", "03/01/2024", "04/01/2024"]),
            "line 2.*dayfirst",
            {"dayfirst": 1},
            3.5,
        ),
        (table(ISO, ["1.234", "987", "2.500"], ";"), "line 2.*decimal=", {"decimal": ","}, 1234),
        (table(["45293", "45306", "45323"]), "date_format.*excel", {"date_format": "excel"}, 3.5),
        ("A,B,C\n2024-01-01,2024-01-02,5", "pass date_column=", {"date_column": "B"}, 5),
    ],
)
def test_what_is_in_doubt_names_the_argument_that_settles_it(text, message, options, first):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options)[DAYS[0]] == first


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("-4.25", "about 4"), "line 3: 'about 4' is not a number"),
        (PLAIN.replace("-4.25", '"4,25"'), "line 3: '4,25' is not a number with the decimal mark"),
        (PLAIN.replace("-4.25", "4,25"), "line 3 has 3 cells"),
        (PLAIN.replace("-4.25", '"4'), "line 3: a quotation mark is not closed"),
        (PLAIN.replace("01-15", "02-30"), "line 3: '2024-02-30' is not a date"),
        (PLAIN.replace("01-02", "02-30"), "line 2: '2024-02-30' is not a date"),
        (PLAIN.replace("2024-01-02", ""), "line 2: '' is not a date"),
        (PLAIN.replace("01-15", "01-02"), "line 3: '2024-01-02' repeats line 2"),
        (PLAIN + "Total,9", "line 5: 'Total' is not a date"),
        (table(["13/01/2024", "01/14/2024", "15/01/2024"]), "line 3: .* order of day and month"),
        ("", "must have lines with a date and a number"),
        (b"PK\x03\x04", "a workbook"),
    ],
)
def test_no_row_is_dropped_or_misread(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_hours_across_a_change_of_the_clocks():
    hours = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    series = pd.Series(np.arange(6.0) ** 2, hours, name="Price")
    local = series.tz_localize(None).to_csv()
    with pytest.raises(ValueError, match=r"line 5.*repeats line 4.*timezone="):
        read(local)
    for text in (
        local,
        local.replace(" ", ",").replace(",Price", "Day,Time,Price"),
        series.to_csv(),
    ):
        found = read(text, timezone="Europe/Berlin")
        assert (found.index == hours).all() and found.tolist() == series.tolist()
    assert (read(series.to_csv()).index == hours).all()


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", len(PLAIN))
    assert len(read(PLAIN)) == 3
    with pytest.raises(ValueError, match=f"at most {len(PLAIN)} bytes"):
        read(PLAIN + "\n")
