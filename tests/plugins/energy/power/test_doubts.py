"""A gap, a clash or an ambiguity is named with its flag, and the flag resolves it."""

# ruff: noqa: E501
import subprocess
import sys
from datetime import date

import numpy as np
import pytest

from plfeedback import InputError
from plfeedback_energy.commands.prices import prices
from plfeedback_energy.power import files, sheet
from plfeedback_energy.power.reading import read_prices
from tests.plugins.energy.power.publishers import BERLIN, PUBLISHERS, periods, save


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_prices(save(tmp_path, text), **options)


def table(header, *rows, day="2024-05-20"):
    return "\n".join([header, *(f"{day} {row}" for row in rows)])


def codes(series):
    return {note.code for note in series.notes if note.doubts_value}


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (table("t,price", "01:00,1", "02:00,2", "04:00,4"), "line 4.* 1 hour from 2024-05-20 03:00.*--gaps fill", {"gaps": "fill"}, [1, 2, 2, 4]),
        (table("t,price", "00:00,1", "00:15,n/e", "00:30,3", "00:45,4"), "15 minutes from", {"gaps": "fill"}, [1, 1, 3, 4]),
        (table("t,price", "00:00 - 01:00,1", "02:00 - 03:00,3"), "1 hour from", {"gaps": "fill"}, [1, 1, 3]),
        (table("t,day_ahead,real_time", "00:00,1,5", "01:00,2,6"), "--column", {"column": "real time"}, [5, 6]),
        (table("t,day_ahead,real_time", "00:00,1,5", "01:00,2,6"), "--column", {"forecast_column": "2"}, [5, 6]),
        (table("t,load (MW)", "00:00,1", "01:00,2"), "no column that is headed as one", {"column": "2"}, [1, 2]),
        (table("t,zone,price", "00:00,A,1", "01:00,A,2", "02:00,B,3"), "--where zone=A", {"where": ["zone=a"]}, [1, 2]),
        (table("t,run,price", "00:00,a,1", "00:00,b,5", "01:00,a,2", "01:00,b,6"), "--where run=a", {"where": {"run": "b"}}, [5, 6]),
        (table("t,price", "00:00,1", "01:00,2", day="03/04/2024"), "--date_order dmy", {"date_order": "mdy"}, [1, 2]),
        (table("t\tprice", "00:00\t1,234", "01:00\t2,345"), "--decimal", {"decimal": ","}, [1.234, 2.345]),
        (table("t,price", "00:00+02:00,1", "01:00,2"), "line 3.*--timezone", {"timezone": BERLIN}, [1, 2]),
        (table("t,price", "00:00Z,1", "01:00Z,2") + "\f" + table("u,price", "04:00,3", "05:00,4"), "--timezone", {"timezone": BERLIN}, [1, 2, 3, 4]),
    ],
)  # fmt: skip
def test_a_refusal_names_the_flag_that_resolves_it(read, text, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(text)
    series = read(text, **options)
    assert series.prices.tolist() == expected
    assert ("gaps_filled" in codes(series)) == ("gaps" in options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row with both a time and a price"),
        (table("t,price", "00:00,1"), "unknown length"),
        (table("t,price\n2024-05-20,#DIV/0!", "01:00,2", "02:00,3"), "line 2: '#DIV/0!' is not a price"),
        ("date,price\n2024-05-20,1\n2024-05-21,2", "plfeedback curve"),
        (table("t,price", "00:00,1,5", "01:00,2,5"), "line 2: '5' stands beyond the last heading"),
        (table("t,price", "00:00,1", "01:00,high", "02:00,3"), "line 3: 'high' is not a price"),
        (table("t,price", "00:00,1", "01:00,2", "02:00,3") + "\n2024-13-45 03:00,4", "line 5: .* is not a date"),
        (table("t,price", "00:00,1", "01:00,2", "01:00,3"), "line 4: 2024-05-20 01:00 has the price 3 here, and 2"),
        (table("t,price", "00:00,1", "01:00,2", "02:00,3", "02:40,4", "04:00,5"), "does not fit"),
        ("date,period,price\n2024-05-20,1,5.5\n2024-05-20,2,6.5", "no whole day"),
        ("date,hour,price\n" + "\n".join(f"2024-05-20,{n},5.5" for n in range(1, 26)), "line 26: .* beyond the end"),
        (table("t,EUR/MWh", "00:00,1", "01:00,2") + "\f" + table("t,GBP/MWh", "02:00,1", "03:00,2"), "EUR, and .* GBP"),
        (table("t,price", "00:00,1", "01:00,2") + "\f" + table("t,price", "01:00,3", "02:00,2"), "of one market"),
    ],
)
def test_what_no_flag_can_settle_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "options",
    [
        {"column": "cost"},
        {"column": "t"},
        {"where": ["zone=B"]},
        {"timezone": "Berlin"},
        {"stamps": "middle"},
        {"sheet": "1"},
    ],
)
def test_a_flag_that_does_not_fit_is_refused(read, options):
    with pytest.raises(InputError, match=r"Pass|Name|Leave out"):
        read(table("t,zone,price", "00:00,A,1", "01:00,A,2"), **options)


def test_a_few_long_steps_among_short_ones_are_gaps(read):
    written = periods(BERLIN, date(2024, 5, 20), 1, 15)
    with pytest.raises(InputError, match="the first of 4 gaps that last 1 hour in all"):
        read(PUBLISHERS["plain"].write(written[:40] + written[40:48:2] + written[48:]))


def test_a_price_for_an_hour_that_did_not_exist_is_left_out(read):
    series = read(table("t (CET/CEST),price", "01:00,1", "02:00,2", "03:00,3", day="2024-03-31"))
    assert (series.labels(), series.prices.tolist()) == (["2024-03-31T00:00Z", "2024-03-31T01:00Z"], [1, 3])
    assert codes(series) == {"doubtful_hours"}


def test_the_zone_that_a_file_states_goes_before_the_markets(read):
    series = read(table("t (CET/CEST),price", "22:00,1", "23:00,2"), timezone="Europe/Helsinki")
    assert series.labels()[0] == "2024-05-20T20:00Z"
    assert series.days.tolist() == [date(2024, 5, 20), date(2024, 5, 21)]
    assert series[1:].local.astype(str).tolist() == ["2024-05-21T00:00:00"]


def test_hours_from_one_to_midnight_may_be_ends(read):
    text = table("t,price", *(f"{hour:02}:00,5.5" for hour in range(1, 24))) + "\n2024-05-21 00:00,5.5"
    assert (read(text).labels()[0], codes(read(text))) == ("2024-05-20T00:00", {"doubtful_hours"})
    assert (read(text, stamps="start").labels()[0], codes(read(text, stamps="start"))) == ("2024-05-20T01:00", set())
    assert read(text, timezone="Europe/Helsinki").labels()[0] == "2024-05-19T22:00Z"


def test_a_single_day_takes_the_order_of_its_zone_with_a_doubt(read):
    series = read(table("t,price", "00:00,1", "01:00,2", day="03/04/2024"), timezone="America/Chicago")
    assert (series.labels()[0], codes(series)) == ("2024-03-04T06:00Z", {"doubtful_dates"})


@pytest.mark.parametrize("header", ["", "time,real_time", "time,day-ahead hourly", "time,EUR per megawatt hour"])
def test_whole_prices_are_not_taken_for_the_numbers_of_periods(read, header):
    assert read(table(header, "00:00,1", "01:00,2", "02:00,3")).prices.tolist() == [1, 2, 3]


def test_the_latest_version_of_a_row_wins(read):
    assert read(table("t,price,version", "00:00,7,10", "00:00,1,9", "01:00,2,9")).prices.tolist() == [7, 2]


def test_dispatches_between_two_marks_are_averaged_over_time(read):
    rows = "00:05:00,1", "00:10:00,2", "00:11:30,10", "00:15:00,20", "00:20:00,4", "00:25:00,5"
    series = read(table("interval end,price", *rows))
    assert (series.labels()[2], series.prices.tolist()) == ("2024-05-20T00:10", [1, 2, 17, 4, 5])


def test_a_missing_forecast_costs_no_price(read):
    text = table("t,price,forecast", "00:00,1,5", "01:00,2,", "02:00,3,7")
    with pytest.raises(InputError, match="no forecast for 2024-05-20 01:00"):
        read(text, forecast_column="forecast")
    series = read(text, forecast_column="forecast", gaps="fill")
    assert (series.prices.tolist(), series.forecast.tolist()) == ([1, 2, 3], [5, 5, 7])


def test_zeros_among_ordinary_prices_are_doubted(read):
    written = periods(BERLIN, date(2024, 5, 20), 3, 15)
    text = PUBLISHERS["plain"].write([p._replace(price=40 * (p.number % 9 > 0)) for p in written])
    assert (codes(read(text)), codes(read(text, zeros="price"))) == ({"doubtful_prices"}, set())
    assert np.all(read(text, zeros="blank", gaps="fill").prices == 40)


def test_a_file_beyond_the_limits_is_refused(read, monkeypatch):
    text = table("t,price", "00:00,1", "01:00,2", "02:00,3")
    for module, limit, message in ((sheet, "MAX_ROWS", "more than 2 rows"), (files, "MAX_BYTES", "larger than")):
        monkeypatch.setattr(module, limit, 2)
        with pytest.raises(InputError, match=message):
            read(text)


def test_the_command_prints_what_it_can_read_again(tmp_path, capsys, read):
    written = periods(BERLIN, date(2024, 10, 27), 1, 60)
    for flags, third in (([], "2024-10-27T02:00"), (["--timezone", BERLIN], "2024-10-27T00:00Z")):
        prices([*map(str, save(tmp_path, PUBLISHERS["smard"].write(written))), "--column", "Frankreich", *flags])
        out, err = capsys.readouterr()
        assert out.split()[0::3][:2] == ["start,price", f"{third},{written[2].price}"]
        assert "Read 25 periods of 60 minutes" in err
        assert read(out).prices.tolist() == [p.price for p in written]


def test_reading_needs_no_torch(tmp_path):
    (path,) = save(tmp_path, table("t,price", "00:00,1", "01:00,2"))
    code = "import sys; from plfeedback_energy.commands.prices import prices; prices(sys.argv[1:]); "
    subprocess.run([sys.executable, "-c", code + "assert 'torch' not in sys.modules", path], check=True)
