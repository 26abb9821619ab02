"""Files in the shapes that power exchanges and yfinance write."""

import pandas as pd
import pytest

from tests.test_files import read

ZONE = "Europe/Berlin"
SPRING = pd.date_range("2024-03-30", "2024-04-01 23:00", freq="h", tz=ZONE)
AUTUMN = pd.date_range("2024-10-26", "2024-10-28 23:00", freq="h", tz=ZONE)
HOUR = pd.Timedelta("1h")


def clock_end(time):
    return time.tz_localize(None) + HOUR


def marked(time, always=False):
    mark = f" ({time:%Z})" if always or time.hour == 2 else ""
    return f"{time:%d/%m/%Y %H:%M:%S}{mark}"


SHAPES = {
    "Day,Time": lambda t: f"{t:%d.%m.%Y,%H:%M}-{clock_end(t):%H:%M}",
    "Day,Spaced": lambda t: f"{t:%Y-%m-%d,%H:%M} - {clock_end(t):%H:%M}",
    "Joined": lambda t: f"{t:%Y-%m-%d %H:%M}-{clock_end(t):%H:%M}",
    "MTU (CET/CEST)": lambda t: f"{t:%d.%m.%Y %H:%M} - {clock_end(t):%d.%m.%Y %H:%M}",
    "Some marks": lambda t: f"{marked(t)} - {marked(t + HOUR)}",
    "All marks": lambda t: f"{marked(t, True)} - {marked(t + HOUR, True)}",
    "Date,Hours": lambda t: f"{t:%d-%m-%Y,%H}\xa0-\xa0{clock_end(t):%H}",
    "Date,HE": lambda t: f"{t:%Y-%m-%d},{t.hour + 1}",
    "Date,Hour Ending": lambda t: f"{t:%m/%d/%Y},{t.hour + 1:02}:00",
    "Date,Ora": lambda t: f"{t:%Y%m%d},{(t - t.normalize()) // HOUR + 1}",
    "Date,Hour": lambda t: f"{t:%Y-%m-%d},{t.hour}",
    "Start,End": lambda t: f"{t:%Y-%m-%d %H:%M},{clock_end(t):%Y-%m-%d %H:%M}",
    "time_utc,time_local": lambda t: f"{t.tz_convert(None)},{t.tz_localize(None)}",
    "Offsets": lambda t: t.tz_convert("America/Chicago").isoformat(timespec="minutes"),
}


def text_of(shape, times):
    rows = (f"{SHAPES[shape](time)},{n}.5" for n, time in enumerate(times))
    return "\n".join([f"{shape},Price", *rows])


@pytest.mark.parametrize("times", [SPRING, AUTUMN], ids=["spring", "autumn"])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_hour_stands_at_its_start(shape, times):
    series = read(text_of(shape, times), timezone=ZONE)
    assert series.index.tolist() == times.tolist()
    assert series.tolist() == [n + 0.5 for n in range(len(times))]


def test_the_end_of_a_range_is_no_offset():
    assert read("13.01.2024,00:00-01:00,50.5").index.tolist() == [pd.Timestamp("2024-01-13")]


def test_a_mark_tells_which_of_two_hours_is_meant():
    times = AUTUMN.delete(26)
    assert read(text_of("Some marks", times), timezone=ZONE).index.tolist() == times.tolist()
    with pytest.raises(ValueError, match="is not a time in Europe/London"):
        read(text_of("Some marks", times), timezone="Europe/London")


def test_the_hour_that_does_not_exist_must_be_empty():
    text = text_of("Date,Hours", SPRING) + "\n31-03-2024,02 - 03,"
    assert read(text, timezone=ZONE).index.tolist() == SPRING.tolist()
    with pytest.raises(ValueError, match=r"line 73: .* does not exist"):
        read(text + "5", timezone=ZONE)


def test_a_25th_hour_needs_its_zone():
    with pytest.raises(ValueError, match="a 25th hour"):
        read(text_of("Date,Ora", AUTUMN[:49]))


def test_several_locations():
    rows = [f"2024-01-0{d},{n},{hub},{d}.{n}" for d in "123" for n, hub in ((7, "A"), (8, "B"))]
    text = "\n".join(["Date,id,hub,Price", *rows])
    for where in ({"hub": "b"}, {"id": 8}):
        assert read(text, column="Price", where=where).tolist() == [1.8, 2.8, 3.8]
    with pytest.raises(ValueError, match=r"several locations.*where=\{'hub': 'A'\}"):
        read(text, column="Price")
    with pytest.raises(ValueError, match="must be one of 'A', 'B'; got 'C'"):
        read(text, column="Price", where={"hub": "C"})


def test_a_column_for_each_hour():
    text = pd.DataFrame(1.5, pd.date_range("2024-01-01", periods=3), range(1, 25)).to_csv()
    with pytest.raises(ValueError, match="one column for each hour; pass column="):
        read(text)


@pytest.mark.parametrize(("tickers", "name"), [(["A"], "Low"), (["A", "B"], "Low A")])
def test_a_header_of_three_rows(tickers, name):
    columns = pd.MultiIndex.from_product([["High", "Low"], tickers], names=["Price", "Ticker"])
    frame = pd.DataFrame(1.5, pd.date_range("2024-01-01", periods=3, name="Date"), columns)
    frame["Low", "A"] = 0.5
    assert read(frame.to_csv(), column=name).tolist() == [0.5] * 3
