"""Writes known periods in the layouts of many publishers. The prices are made up."""

# ruff: noqa: E501
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo


class Period(NamedTuple):
    """`start` and `end` are local, and `number` counts from 1 at midnight."""

    start: datetime
    end: datetime
    number: int
    price: float

    @property
    def utc(self):
        return self.start.astimezone(UTC)

    @property
    def comma(self):
        return f"{self.price:,.2f}".translate(str.maketrans(",.", ".,"))

    @property
    def flag(self):
        return "NY"[self.start.fold]


def periods(zone: str, first: date, days: int, minutes: int) -> list[Period]:
    local, step, found = ZoneInfo(zone), timedelta(minutes=minutes), []
    for day in range(days):
        opens, closes = (datetime.combine(first + timedelta(day + n), time(), local).astimezone(UTC) for n in (0, 1))
        for n in range((closes - opens) // step):
            start, price = opens + n * step, round((len(found) * 7919 % 130_003) / 100 - 50, 2)
            found.append(Period(start.astimezone(local), (start + step).astimezone(local), n + 1, price))
    return found


class Publisher(NamedTuple):
    zone: str
    minutes: int
    write: Callable[[list[Period]], str]
    options: dict
    states_zone: bool


PUBLISHERS: dict[str, Publisher] = {}


def whole(zone, minutes, states_zone=False, **options):
    def add(write):
        PUBLISHERS[write.__name__] = Publisher(zone, minutes, write, options, states_zone)

    return add


def rows(name, zone, minutes, header, row, footer="", states_zone=False, **options):
    def write(given):
        return "\n".join([*filter(None, [header]), *map(row, given), footer])

    PUBLISHERS[name] = Publisher(zone, minutes, write, options, states_zone)


def by_day(given):
    return [(day, list(its)) for day, its in groupby(given, key=lambda p: p.start.date())]


def american(t):
    return f"{t.month}/{t.day}/{t.year} {(t.hour - 1) % 12 + 1}:{t:%M:%S %p}"


BERLIN, LONDON, EAST, TEXAS = "Europe/Berlin", "Europe/London", "America/New_York", "America/Chicago"
DOTS, ISO = "%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M"

# fmt: off
rows("plain", BERLIN, 60, "start,price", lambda p: f"{p.start:{ISO}},{p.price}")
rows("ours", BERLIN, 15, "start,price", lambda p: f"{p.utc:%Y-%m-%dT%H:%MZ},{p.price}", states_zone=True)
rows("headless", BERLIN, 30, "", lambda p: f"{p.start:{ISO}}\t{p.price}")
rows("pandas", BERLIN, 15, ",0", lambda p: f"{p.start},{p.price}", states_zone=True)
rows("pandas_index", EAST, 60, ",time,value", lambda p: f"{p.number},{p.start},{p.price}", states_zone=True)
rows("unix", BERLIN, 5, "unix_seconds,price", lambda p: f"{p.start.timestamp():.0f},{p.price}", states_zone=True)
rows("compact", BERLIN, 60, "time_utc;eur_mwh", lambda p: f"{p.utc:%Y%m%d%H%M};{p.price}", states_zone=True)
rows("abbreviated", EAST, 60, "time,lmp", lambda p: f"{p.start:{ISO} %Z},{p.price}", states_zone=True)
rows("ends", BERLIN, 15, "period_end,price", lambda p: f"{p.end:{ISO}},{p.price}")
rows("hours_from_0", BERLIN, 60, "date,hour,price", lambda p: f"{p.start:%F},{p.start.hour},{p.price}")
rows("in_parts", BERLIN, 15, "Year,Month,Day,Hour,Minute,Price",
     lambda p: f"{p.start:%Y,%m,%d,%H,%M},{p.price}")
rows("cents", BERLIN, 60, "Datum;Zeit;Preis (ct/kWh)",
     lambda p: f"{p.start:%d.%m.%Y;%H:%M}-{p.end:%H:%M};" + f"{p.price / 10:.3f}".replace(".", ","))
rows("entsoe_old", BERLIN, 60, '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FR"',
     lambda p: f'"{p.start:{DOTS}} - {p.start + timedelta(hours=1):{DOTS}}","{p.price}","EUR"', states_zone=True)
rows("entsoe_new", BERLIN, 15, "MTU (CET/CEST),Area,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)",
     lambda p: f"{p.start:%d/%m/%Y %T (%Z)} - {p.end:%d/%m/%Y %T (%Z)},BZN|FI,{p.price},", states_zone=True)
rows("entsoe_bulk", BERLIN, 60, "DateTime(UTC)\tResolutionCode\tMapCode\tPrice[Currency/MWh]\tCurrency\tUpdateTime(UTC)",
     lambda p: f"{p.utc:%F %T}.000\tPT60M\tFR\t{p.price}\tEUR\t{p.utc - timedelta(1):%F} 13:02:11", states_zone=True)
rows("smard", BERLIN, 60, "Datum von;Datum bis;Belgien [€/MWh];DE/AT/LU [€/MWh];Frankreich [€/MWh]",
     lambda p: f"{p.start:{DOTS}};{p.end:{DOTS}};1,50;-;{p.comma}", column="Frankreich")
rows("smard_english", BERLIN, 15, "Date;Start;End;Germany/Luxembourg [€/MWh] Original resolutions",
     lambda p: f"{p.start:%b %d, %Y;%I:%M %p};{p.end:%I:%M %p};{p.price:,.2f}")
rows("nord_pool", BERLIN, 60, "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);SE3 Price (EUR)",
     lambda p: f"{p.start:{DOTS}:%S};{p.end:{DOTS}:%S};{p.comma};3,10", column="NO1")
rows("nord_pool_old", BERLIN, 60, "Elspot Prices in EUR/MWh;;;\n;Hours;SYS;Oslo",
     lambda p: f"{p.start:%d-%m-%Y;%H}\xa0-\xa0{(p.start.hour + 1) % 24:02};9,5;{p.comma}", column="Oslo")
rows("energinet", BERLIN, 60, "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR",
     lambda p: "\n".join(f"{p.utc:{ISO}};{p.start:{ISO}};DK{n};7,5;{p.comma if n == 1 else 0}" for n in (1, 2)),
     states_zone=True, column="SpotPriceEUR", where=["PriceArea=DK1"])
rows("ember", BERLIN, 60, "Country,ISO3 Code,Datetime (UTC),Datetime (Local),Price (EUR/MWhe)",
     lambda p: f"France,FRA,{p.utc:%F %T},{p.start:%F %T},{p.price}", states_zone=True)
rows("energy_charts", BERLIN, 15, 'Date (GMT+1),Load,Day Ahead Auction (DE-LU)\n,Power (MW),"Price (EUR/MWh, EUR/tCO2)"',
     lambda p: f"{p.start.isoformat(timespec='minutes')},51234.5,{p.price}", states_zone=True)
rows("elexon", LONDON, 30, "Settlement Date,Settlement Period,System Sell Price,System Buy Price,Net Imbalance Volume",
     lambda p: f"{p.start:%d/%m/%Y},{p.number},{p.price},{p.price},-12.5")
rows("elexon_api", LONDON, 30, "settlementDate,settlementPeriod,startTime,createdDateTime,price,volume",
     lambda p: f"{p.start:%F},{p.number},{p.utc:%FT%TZ},{p.utc + timedelta(1.01):%FT%TZ},{p.price},3", states_zone=True)
rows("gme", BERLIN, 60, "Data;Ora;PUN", lambda p: f"{p.start:%Y%m%d};{p.number};{p.comma}")
rows("omie_marginal", BERLIN, 60, "MARGINALPDBC;", lambda p: f"{p.start:%Y;%m;%d};{p.number};1.5;{p.price};", "*",
     column="6")
rows("omie_quarters", BERLIN, 15, "MARGINALPDBC;", lambda p: f"{p.start:%Y;%m;%d};{p.number};{p.price};{p.price};", "*")
rows("aemo", "Australia/Brisbane", 5, "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
     lambda p: f"NSW1,{p.end:%Y/%m/%d %T},6574.92,{p.price},TRADE")
rows("aemo_dispatch", "Australia/Brisbane", 30,
     "C,NEMP.WORLD,DVD,AEMO,PUBLIC,2024/12/01,10:00:09,1234,,5678\nI,TRADING,PRICE,3,SETTLEMENTDATE,RUNNO,REGIONID,RRP,LASTCHANGED",
     lambda p: f'D,TRADING,PRICE,3,"{p.end:%Y/%m/%d %T}",1,SA1,{p.price},"{p.start:%Y/%m/%d %H:%M}:07"',
     'C,"END OF REPORT",99')
rows("new_zealand", "Pacific/Auckland", 30, "TradingDate,TradingPeriod,PointOfConnection,DollarsPerMegawattHour",
     lambda p: f"{p.start:%F},{p.number},OTA2201,{p.price}")
rows("ercot_real_time", TEXAS, 15,
     "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice,DSTFlag",
     lambda p: f"{p.start:%m/%d/%Y},{p.start.hour + 1},{p.start.minute // 15 + 1},HB_WEST,{p.price},{p.flag}")
rows("ercot_day_ahead", TEXAS, 60, "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
     lambda p: f"{p.start:%m/%d/%Y},{p.start.hour + 1:02}:00,HB_WEST, {p.price},{p.flag}")
rows("pjm", EAST, 60,
     "datetime_beginning_utc,datetime_beginning_ept,pnode_id,system_energy_price_da,total_lmp_da,congestion_price_da,"
     "row_is_current,version_nbr",
     lambda p: "\n".join(f"{american(p.utc)},{american(p.start)},1,2.5,{p.price + 2 - n},0.5,{n == 2},{n}"
                         for n in ((1, 2) if p.number == 7 else (2,))), states_zone=True)
rows("nyiso", EAST, 60, "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)",
     lambda p: f"{p.start:%m/%d/%Y %H:%M},WEST,1,4.5,0.1\n{p.start:%m/%d/%Y %H:%M},N.Y.C.,2,{p.price},0.2",
     where=["Name=N.Y.C."])
rows("nyiso_real_time", EAST, 5, "Time Stamp,Name,LBMP ($/MWHr)", lambda p: f"{p.end:%m/%d/%Y %T},WEST,{p.price}")
rows("new_england", EAST, 60,
     '"C","Day-Ahead Energy Market Hourly LMP Report"\n"C","Report generated: 12/31/2024 13:22:01 EST"\n'
     '"H","Date","Hour Ending","Location ID","Location Name","Locational Marginal Price","Energy Component"\n'
     '"H","Date","HE","String","String","Number","Number"',
     lambda p: f'"D","{p.start:%m/%d/%Y}","{p.start.hour + 1:02}{"X" * p.start.fold}","4000",".H.HUB",{p.price},1.5',
     '"T","72 lines"')
rows("new_england_skipping", EAST, 60, "Date,Hr_End,DA_Demand,DA_LMP,DA_EC,DA_CC",
     lambda p: f"{p.start:%F},{max(p.end.hour or 24, p.start.hour + 1):02}{'X' * p.start.fold},9000.5,{p.price},1.5,0.5")
rows("gridstatus", TEXAS, 15, "Time,Interval Start,Interval End,Market,Location,Location Type,LMP,Energy,Congestion,Loss",
     lambda p: f"{p.start},{p.start},{p.end},REAL_TIME_15_MIN,HUB,Trading Hub,{p.price},1.5,2.5,0.1", states_zone=True)
rows("spp", TEXAS, 60, "Interval,GMTIntervalEnd,Settlement Location,LMP,MLC,MCC,MEC",
     lambda p: f"{p.end:%m/%d/%Y %T},{p.end.astimezone(UTC):%m/%d/%Y %T},HUB,{p.price},1.5,2.5,3.5", states_zone=True)
rows("alberta", "America/Edmonton", 60, "Date (HE),Price ($),AIL Demand (MW)",
     lambda p: f"{p.start:%m/%d/%Y} {p.start.hour + 1:02}{'*' * p.start.fold},{p.price},9000")
rows("japan", "Asia/Tokyo", 30, "受渡日,時刻コード,システムプライス", lambda p: f"{p.start:%Y/%m/%d},{p.number},{p.price}")
rows("zone_columns", BERLIN, 60, "Datum;von;Zeitzone von;bis;Zeitzone bis;Preis",
     lambda p: f"{p.start:%d.%m.%Y;%H:%M;%Z};{p.end:%H:%M;%Z};{p.comma}", states_zone=True)
rows("zone_in_full", BERLIN, 60, "time (Europe/Berlin),day_name,price", lambda p: f"{p.start:{ISO},%A},{p.price}",
     states_zone=True)
rows("midnight_last", BERLIN, 30, "Date,Time,Price", lambda p: f"{p.start:%F},{p.end:%H:%M},{p.price}")
# fmt: on


@whole("America/Los_Angeles", 60, states_zone=True)
def caiso(given):
    header = (
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,LMP_TYPE,XML_DATA_ITEM,POS,MW,GROUP"
    )
    lines = (
        f"{p.utc:%FT%T}-00:00,{p.end.astimezone(UTC):%FT%T}-00:00,{p.start:%F},{p.number},0,SP15,{kind},{item},1,{price},1"
        for kind, item in (("MCC", "LMP_CONG_PRC"), ("LMP", "LMP_PRC"), ("MCE", "LMP_ENE_PRC"), ("MCL", "LMP_LOSS_PRC"))
        for p in sorted(given, key=lambda p: p.price % 1)
        for price in [p.price if kind == "LMP" else 0.25]
    )
    return "\n".join([header, *lines])


@whole(BERLIN, 60)
def epex(given):
    hours = ["1", "2", "3A", "3B", *map(str, range(4, 25))]
    lines = [
        "# 01.12.2024 12:50:00: Prices - EPEX Spot Market Auction",
        ",".join(["Delivery day", *(f"Hour {h}" for h in hours), "Baseload"]),
    ]
    for day, its in reversed(by_day(given)):
        prices = {f"{p.start.hour + 1}{'AB'[p.start.fold] * (p.start.hour == 2)}": str(p.price) for p in its}
        lines.append(",".join([f"{day:%d/%m/%Y}", *(prices.get(hour, "") for hour in hours), "50.5"]))
    return "\n".join(lines)


@whole("Etc/GMT+5", 60, states_zone=True, where=["Node=INDIANA.HUB"])
def miso(given):
    files = []
    for day, its in by_day(given):
        lines = [
            "Day Ahead Market ExPost LMPs",
            f"{day:%m/%d/%Y}",
            "",
            ",,,All Hours-Ending are Eastern Standard Time (EST)",
        ]
        lines.append(",".join(["Node,Type,Value", *(f"HE {n}" for n in range(1, 25))]))
        for node, kind in (("AECI", "LMP"), ("INDIANA.HUB", "LMP"), ("INDIANA.HUB", "MCC"), ("INDIANA.HUB", "MLC")):
            wanted = (node, kind) == ("INDIANA.HUB", "LMP")
            lines.append(",".join([node, "Hub", kind, *(str(p.price if wanted else 1.5) for p in its)]))
        files.append("\n".join(lines))
    return "\f".join(files)


def omie_across(given, name):
    return "\f".join(
        f"OMIE;Fecha Emisión :{day - timedelta(1):%d/%m/%Y} - 13:25;;{day:%d/%m/%Y};Precio (EUR/MWh);;\n\n"
        f";{';'.join(map(name, its))};\n"
        f"Precio marginal en el sistema español (EUR/MWh);{';'.join(f'{p.comma:>9}' for p in its)};\n"
        f"Precio marginal en el sistema portugués (EUR/MWh);{'  5,25;' * len(its)}\n"
        f"Energía total de compra sistema español (MWh);{'  13094,4;' * len(its)}\n;;;;"
        for day, its in by_day(given)
    )


@whole(BERLIN, 60, column="español")
def omie_hours_across(given):
    return omie_across(given, lambda p: str(p.number))


@whole(BERLIN, 15, column="español")
def omie_quarters_across(given):
    return omie_across(given, lambda p: f"H{(p.number + 3) // 4}Q{(p.number - 1) % 4 + 1}")


def save(folder, text):
    """A form feed parts one file from the next."""
    paths = [folder / f"prices_{number}.csv" for number in range(text.count("\f") + 1)]
    for path, part in zip(paths, text.split("\f"), strict=True):
        path.write_text(part, encoding="utf-8")
    return paths
