"""Every layout gives back the periods that were written in it, through both changes of the clocks."""

import gzip
import zipfile
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plfeedback import InputError
from plfeedback_energy.power.reading import read_prices
from tests.plugins.energy.power.publishers import BERLIN, PUBLISHERS, periods, save


def eve_of_change(zone, month):
    """The day before the zone's first change of the clocks from that month of 2024, or else the month's 20th."""
    noons = [datetime(2024, month, 1, 12, tzinfo=ZoneInfo(zone)) + timedelta(n) for n in range(100)]
    eves = (noon.date() for noon in noons if noon.utcoffset() != (noon + timedelta(1)).utcoffset())
    return next(eves, date(2024, month, 20))


def assert_reads(series, written, in_utc=True):
    assert series.prices.tolist() == [p.price for p in written]
    assert series.labels() == [f"{p.utc:%Y-%m-%dT%H:%MZ}" if in_utc else f"{p.start:%Y-%m-%dT%H:%M}" for p in written]
    assert series.minutes.tolist() == [(p.end.timestamp() - p.start.timestamp()) / 60 for p in written]
    assert (np.diff(series.starts).astype(int) == 60 * series.minutes[:-1]).all()


@pytest.mark.parametrize("month", [3, 5, 9])
@pytest.mark.parametrize("name", PUBLISHERS)
def test_a_layout_is_read_in_its_zone(tmp_path, name, month):
    zone, minutes, write, options, _ = PUBLISHERS[name]
    written = periods(zone, eve_of_change(zone, month), 3, minutes)
    series = read_prices(save(tmp_path, write(written)), timezone=zone, **options)
    assert_reads(series, written)
    assert series.days.tolist() == [p.start.date() for p in written]
    assert not [note for note in series.notes if note.doubts_value]


@pytest.mark.parametrize("month", [3, 5, 9])
@pytest.mark.parametrize("name", PUBLISHERS)
def test_a_layout_is_read_with_no_zone_given(tmp_path, name, month):
    zone, minutes, write, options, states_zone = PUBLISHERS[name]
    written = periods(zone, eve_of_change(zone, month), 3, minutes)
    series = read_prices(save(tmp_path, write(written)), **options)
    if name == "elexon" and month != 5:  # Numbered periods do not say which hour the clocks skip or repeat.
        assert series.prices.tolist() == [p.price for p in written]
    else:
        assert_reads(series, written, states_zone or name == "nord_pool")
    if not any("days are taken to be those of UTC" in note for note in series.notes):
        assert series.days.tolist() == [p.start.date() for p in written]
    assert series.is_utc or any("--timezone" in note for note in series.notes)


@given(
    st.sampled_from(sorted(PUBLISHERS)), st.dates(date(2008, 1, 1), date(2035, 1, 1)), st.integers(2, 3), st.booleans()
)
def test_any_days_are_read_from_any_layout(tmp_path_factory, name, first, days, near_change):
    zone, minutes, write, options, _ = PUBLISHERS[name]
    written = periods(zone, eve_of_change(zone, first.month) if near_change else first, days, minutes)
    assert_reads(read_prices(save(tmp_path_factory.mktemp("any"), write(written)), timezone=zone, **options), written)


@given(st.sampled_from(["plain", "ours", "ends", "entsoe_new", "elexon", "aemo", "ercot_real_time", "gme"]), st.data())
def test_a_missing_row_is_never_passed_over(tmp_path_factory, name, data):
    zone, minutes, write, options, _ = PUBLISHERS[name]
    written = periods(zone, eve_of_change(zone, data.draw(st.sampled_from([3, 5, 9]))), 3, minutes)
    first = data.draw(st.integers(1, len(written) - 6))
    del written[first : first + data.draw(st.integers(1, 4))]
    with pytest.raises(InputError, match=r"no price for .* --gaps fill"):
        read_prices(save(tmp_path_factory.mktemp("gap"), write(written)), timezone=zone, **options)


@given(st.sampled_from(["ours", "pandas", "entsoe_new", "elexon", "ercot_real_time", "new_england"]), st.randoms())
def test_the_order_of_marked_rows_does_not_matter(tmp_path_factory, name, random):
    zone, minutes, write, options, _ = PUBLISHERS[name]
    written = periods(zone, eve_of_change(zone, 9), 2, minutes)
    text = write(random.sample(written, len(written)))
    assert_reads(read_prices(save(tmp_path_factory.mktemp("any"), text), timezone=zone, **options), written)


@given(st.sampled_from(sorted(PUBLISHERS)), st.data())
def test_a_damaged_file_is_read_whole_or_refused(tmp_path_factory, name, data):
    zone, minutes, write, options, _ = PUBLISHERS[name]
    text = write(periods(zone, eve_of_change(zone, 9), 2, minutes))
    for _ in range(3):
        at = data.draw(st.integers(0, 300) | st.integers(0, len(text)))
        text = (
            text[:at] + data.draw(st.text('0129,;:-./ "\nZx', max_size=3)) + text[at + data.draw(st.integers(0, 30)) :]
        )
    try:
        series = read_prices(save(tmp_path_factory.mktemp("any"), text), **options)
    except InputError:
        return
    assert np.isfinite(series.prices).all()
    assert (np.diff(series.starts).astype(int) == 60 * series.minutes[:-1]).all()


def test_newest_first_keeps_the_repeated_hours_apart(tmp_path):
    written = periods(BERLIN, date(2024, 10, 26), 3, 15)
    assert_reads(read_prices(save(tmp_path, PUBLISHERS["plain"].write(written[::-1])), timezone=BERLIN), written)


@pytest.mark.parametrize("name", ["plain", "ours", "ends", "entsoe_new", "omie_quarters"])
def test_the_resolution_may_change(tmp_path, name):
    written = periods(BERLIN, date(2025, 9, 29), 2, 60) + periods(BERLIN, date(2025, 10, 1), 2, 15)
    series = read_prices(save(tmp_path, PUBLISHERS[name].write(written)), timezone=BERLIN)
    assert_reads(series, written)
    assert any("from 60 to 15 minutes at 2025-10-01 00:00" in note for note in series.notes)


def test_files_of_two_layouts_are_joined_in_time_where_they_overlap(tmp_path):
    written = periods(BERLIN, date(2024, 10, 25), 4, 60)
    text = PUBLISHERS["ours"].write(written[40:]) + "\f" + PUBLISHERS["entsoe_old"].write(written[:60])
    series = read_prices(save(tmp_path, text))
    assert_reads(series, written)
    assert any("repeat another were left out: 20" in note for note in series.notes)


def test_archives_are_unpacked_whatever_their_names(tmp_path):
    written, write = periods(BERLIN, date(2024, 5, 20), 3, 60), PUBLISHERS["ours"].write
    (tmp_path / "first").write_bytes(gzip.compress(write(written[:24]).encode()))
    with zipfile.ZipFile(tmp_path / "rest", "w") as archive:
        archive.writestr("b.csv.gz", gzip.compress(write(written[24:48]).encode()))
        archive.writestr("folder/a.csv", write(written[48:]))
        archive.writestr("readme.txt", "Prices of May.")
    series = read_prices([tmp_path / "rest", tmp_path / "first"])
    assert_reads(series, written)
    assert any("readme.txt: It has no prices" in note for note in series.notes)
    (tmp_path / "first").write_bytes((tmp_path / "first").read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_prices(tmp_path / "first")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (["Time", "Price"], lambda p: [p.start.replace(tzinfo=None)]),
        (["Date", "Time", "Price"], lambda p: [p.start.date(), p.start.time()]),
        (["Date", "Period", "Price"], lambda p: [p.start.date(), p.number]),
    ],
)
def test_the_sheets_of_a_workbook_are_joined(tmp_path, header, cells):
    written, book = periods(BERLIN, date(2024, 10, 26), 3, 30), openpyxl.Workbook()
    book.active.append(["Day-ahead prices"])
    for title, part in (("First", written[:48]), ("Rest", written[48:])):
        sheet = book.create_sheet(title)
        for row in [header, *([*cells(p), p.price] for p in part)]:
            sheet.append(row)
    book.save(tmp_path / "prices.xlsx")
    assert_reads(read_prices(tmp_path / "prices.xlsx", timezone=BERLIN), written)
    assert_reads(read_prices(tmp_path / "prices.xlsx", timezone=BERLIN, sheet="first"), written[:48])


def test_days_may_run_across(tmp_path):
    written = periods(BERLIN, date(2024, 5, 20), 7, 60)
    lines = [";".join(["", *(f"{p.start:%d.%m.%Y}" for p in written[::24])])]
    lines += [";".join([f"{h:02} - {h + 1:02}", *(p.comma for p in written[h::24])]) for h in range(24)]
    assert_reads(read_prices(save(tmp_path, "\n".join([*lines, "Min" + ";1,5" * 7])), timezone=BERLIN), written)
