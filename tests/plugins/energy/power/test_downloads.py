"""Real downloads, which are kept outside the project, against readings that were made without this reader."""

from pathlib import Path

import pytest

from plfeedback_energy.power.reading import read_prices

FOLDER = Path(__file__).parents[5] / "shared" / "prices" / "power"
BERLIN, MADRID, TEXAS = ({"timezone": name} for name in ("Europe/Berlin", "Europe/Madrid", "America/Chicago"))
NEW_YORK = {"where": ["Name=N.Y.C."], "timezone": "America/New_York"}
HUB = "Settlement Point Name"

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="The real price files are absent.")


@pytest.mark.parametrize(
    ("name", "options", "count", "minutes", "first", "mean"),
    [
        ("entsoe_old_fr_2022.csv", {}, 8_760, 60, "2021-12-31T23:00Z", 275.8784),
        ("entsoe_old_fr_2023_edited.csv", {}, 8_760, 60, "2022-12-31T23:00Z", 96.8559),
        ("entsoe_new_fi_2025_sep_oct.csv", {}, 5_860, 15, "2025-08-31T22:00Z", 45.3905),
        ("smard_2024.csv", {"column": "Deutschland", **BERLIN}, 8_784, 60, "2023-12-31T23:00Z", 78.5120),
        ("smard_2024.csv", {"column": "Frankreich"}, 8_784, 60, "2024-01-01T00:00", 58.0181),
        ("omie_20221030.txt", {"column": "español", **MADRID}, 25, 60, "2022-10-29T22:00Z", 135.6244),
        ("omie_20221030.txt", {"column": "portugues", **MADRID}, 25, 60, "2022-10-29T22:00Z", 136.0372),
        ("nl_imbalance_2023.csv", {}, 35_036, 15, "2022-12-31T23:00Z", 93.6324),
        ("ercot_rt_2024_08.csv", {"where": {HUB: "HB_HOUSTON"}, **TEXAS}, 2_976, 15, "2024-08-01T05:00Z", 35.3663),
        ("ercot_rt_2024_08.csv", {"where": {HUB: "HB_WEST"}, **TEXAS}, 2_976, 15, "2024-08-01T05:00Z", 37.5046),
        ("pjm_rt_2024.csv", {}, 8_784, 60, "2024-01-01T05:00Z", 31.3091),
        ("nyiso_da_20171105.csv", NEW_YORK, 25, 60, "2017-11-05T04:00Z", 22.0360),
    ],
)
def test_a_download_is_read_right(name, options, count, minutes, first, mean):
    series = read_prices(FOLDER / name, **options)
    assert (len(series), set(series.minutes), series.labels()[0]) == (count, {minutes}, first)
    assert series.prices.mean() == pytest.approx(mean, abs=5e-5)
    assert [note.code for note in series.notes if note.doubts_value] == ["doubtful_hours"] * ("edited" in name)


def test_four_years_of_five_minutes_keep_their_zeros_with_a_doubt():
    series = read_prices(FOLDER / "nyiso_nyc_5min_2016_2019.csv.gz", forecast_column="day_ahead")
    assert (len(series), set(series.minutes), series.labels()[0]) == (420_768, {5}, "2016-01-01T00:00")
    assert (series.prices.mean(), series.forecast.mean()) == pytest.approx((32.0746, 32.8730), abs=5e-5)
    assert [note.code for note in series.notes if note.doubts_value] == ["doubtful_prices"]
