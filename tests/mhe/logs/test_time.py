from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal


def log_of(times, header="when"):
    return f"{header};T;flow;Q\n" + "".join(f"{time};1;2;3\n" for time in times)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S+05:30", "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M:%S,000", "%d.%m.%y %H.%M.%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%Y-%m-%d %H:%M:%S CET",
        "%H:%M:%S", "%Y-%m-%d;%H:%M:%S",
    ],
)  # fmt: skip
def test_dates_in_the_usual_spellings(read, spelling):
    seconds = [0, 1, 3, 3600, 50000]
    times = [(datetime(2024, 2, 29, 23, 59, 58) + timedelta(seconds=s)).strftime(spelling) for s in seconds]
    log = read(log_of(times, "Date;Time" if ";" in spelling else "when"), time_unit="min")
    assert_allclose(log["t"], np.array(seconds) / 60, rtol=1e-15)


def test_dates_that_lost_their_format_in_a_spreadsheet(read):
    log = read(log_of(["45365,9999884259", "45366", "45366,0000231481"], "Time"))
    assert (log["t"].tolist(), log.attrs["start"]) == ([0, 1, 3], datetime(2024, 3, 14, 23, 59, 59))
    assert read(log_of([45365, 45366], "Timestamp"))["t"].tolist() == [45365, 45366]


def test_day_or_month_first(read):
    log = log_of(["01/02/2024 00:00", "02/02/2024 00:00"])
    with pytest.raises(ValueError, match=r"row 2.*--day-first or --month-first"):
        read(log, time_unit="d")
    assert read(log, time_unit="d", day_first=True)["t"][1] == 1
    assert read(log, time_unit="d", day_first=False)["t"][1] == 31
    assert read(log.replace("/", "."), time_unit="d")["t"][1] == 1
    assert read(log, log_of(["13/02/2024 00:00"]), time_unit="d")["t"].tolist() == [0, 1, 12]
    with pytest.raises(ValueError, match=r"row 3.*no date with the day first"):
        read(log_of(["13/02/2024 00:00", "02/14/2024 00:00"]))


@pytest.mark.parametrize("step", ["10min", "1h"])
@pytest.mark.parametrize("night", ["2024-03-30 23:00", "2024-10-26 23:00"])
def test_summer_time(read, night, step):
    moments = pd.date_range(night, periods=40, freq=step, tz="Europe/Berlin")
    expected = np.arange(40) * pd.Timedelta(step).total_seconds()
    wall = log_of(moments.strftime("%Y-%m-%d %H:%M"))
    assert_array_equal(read(wall, timezone="Europe/Berlin", time_unit="s")["t"], expected)
    assert_array_equal(read(log_of(moments), time_unit="s")["t"], expected)
    assert_array_equal(read(log_of(moments.strftime("%F %T %Z")), time_unit="s")["t"], expected)
    with pytest.raises(ValueError, match=r"summer time.*--timezone"):
        read(wall, time_unit="s")


def test_zones_must_be_known_to_be_compared(read):
    local, utc = log_of(["2024-07-01 14:00:01"]), log_of(["2024-07-01T12:00:00Z"])
    with pytest.raises(ValueError, match="--timezone"):
        read(local, utc)
    assert read(local, utc, timezone="Europe/Berlin")["t"].tolist() == [0, 1]
    with pytest.raises(ValueError, match="never occurs in Europe/Berlin"):
        read(log_of(["2024-03-31 02:30"]), timezone="Europe/Berlin")


def test_dates_count_in_seconds_only_where_dt_agrees(read):
    assert read(log_of(["2024-07-01 14:00:00", "2024-07-01 14:00:02"]))["t"].tolist() == [0, 2]
    with pytest.raises(ValueError, match=r"60 s apart.*dt = 1.*--time-unit"):
        read(log_of(["2024-07-01 14:00", "2024-07-01 14:01"]))


def test_start_sets_the_zero(read):
    log = read(log_of(["2024-07-01 14:00"]), start="2024-07-01 12:00", time_unit="h")
    assert (log["t"][0], log.attrs["start"]) == (2, datetime(2024, 7, 1, 12))


def test_numbers_are_converted_from_the_unit_of_their_label(read):
    for header in ("Time [min]", "time_min", "t (minutes)"):
        assert read(log_of([0, 30], header), time_unit="h")["t"].tolist() == [0, 0.5]
    assert read(log_of([0, 30], "Time [min]"))["t"].tolist() == [0, 30]
    with pytest.raises(ValueError, match=r"different units.*--time-unit"):
        read(log_of([0], "t (s)"), log_of([1], "t (h)"))


def test_logs_at_different_rates_are_merged_by_date_not_by_their_own_zeros(read):
    fast = "Date;Time [s];T\n" + "".join(f"01.02.2024 10:00:0{k + 1};{k};{20 + k}\n" for k in range(4))
    slow = "stamp,t,flow\n2024-02-01 10:00:02,0,7\n"
    changes = "when\tQ\n2024-02-01 10:00:00\t1\n2024-02-01 10:00:03\t2\n"
    nan = np.nan
    assert_array_equal(
        read(fast, slow, changes),
        [[0, nan, nan, 1], [1, 20, nan, 1], [2, 21, 7, 1], [3, 22, nan, 2], [4, 23, nan, 2]],
    )
    with pytest.raises(ValueError, match=r"1\.csv has no time column to merge"):
        read(fast, "flow\n7\n", changes)


def test_times_that_differ_by_rounding_are_one(read):
    assert_allclose(read(f"t,T,Q\n{0.1 + 0.2},1,3\n", "t,flow\n0.3,2\n"), [[0.3, 1, 2, 3]])


@pytest.mark.parametrize("again", ["Time", "Time.1"])
def test_a_time_column_for_each_tag(read, again):
    log = read(
        f"Time,T,{again},flow,Time,unused,Time,Q\n"
        "2024-02-01 08:00,1,2024-02-01 08:00,2,2024-02-01 07:00,9,2024-02-01 08:00,3\n"
        "2024-02-01 08:01,5,2024-02-01 08:05,6,,,2024-02-01 08:07,4\n"
        "2024-02-01 08:02,7,,,,,,\n",
        time_unit="min",
    )
    nan = np.nan
    assert_array_equal(log, [[0, 1, 2, 3], [1, 5, nan, 3], [2, 7, nan, 3], [5, nan, 6, 3], [7, nan, nan, 4]])


def test_an_unused_column_of_dates_before_a_signal_is_noted(read):
    log = read("Time,T,Q,Sampled,flow\n2024-02-01 08:00,1,2,2024-02-01 07:00,3\n")
    assert "not from column 4, 'Sampled'" in log.attrs["notes"][0]
    assert "not from column 5, 'Time'" in read("flow,Time,Q,T,Time\n1,0,2,3,5\n").attrs["notes"][0]


@pytest.mark.parametrize(
    ("header", "times", "unit", "expected"),
    [
        ("timestamp", [20240131085959, 20240131090000, 20240201090000], "s", [0, 1, 86401]),
        ("time", [202401310859, 202401310900], "min", [0, 1]),
        ("date", [20240130, 20240131, 20240205], "d", [0, 1, 6]),
        ("time", [20240130, 20240131, 20240205], "s", [0, 1, 75]),
        ("timestamp", [1700000040, 1700000100], "min", [0, 1]),
        ("timestamp", [1700000040000, 1700000100000], "min", [0, 1]),
        ("when", ["2024-02-01 08:00 IST", "2024-02-01 08:01 IST"], "min", [0, 1]),
    ],
)
def test_packed_dates_unix_time_and_unknown_zones(read, header, times, unit, expected):
    t = read(log_of(times, header), time_unit=unit)["t"]
    assert_allclose(t - t[0], expected)


def test_times_of_day_in_two_logs_meet_across_midnight(read):
    log = read(
        "time,T,Q\n23:58,1,3\n23:59,1,3\n00:00,1,3\n00:01,1,3\n", "time,flow\n00:01,2\n", time_unit="min"
    )
    assert_array_equal(log[["t", "flow"]], [[0, np.nan], [1, np.nan], [2, np.nan], [3, 2]])


@pytest.mark.parametrize(
    ("text", "t", "flow"),
    [
        ("t,t1,t2,T,flow,Q\n0,20,30,1,2,3\n5,21,31,1,4,3\n", [0, 5], [2, 4]),
        ("Time,Time,T,flow,Q\n2024-02-01,08:00,1,2,3\n2024-02-02,08:02,1,4,3\n", [0, 1442], [2, 4]),
        ("Time,T,Time,flow,Q\n2024-02-01 08:00,1,0,2,3\n2024-02-01 08:01,1,1,4,3\n", [0, 1], [2, 4]),
        ("Date,Time,T,flow,Q\n20240131,08:00,1,2,3\n20240202,08:02,1,4,3\n", [0, 2882], [2, 4]),
        ("Time,T,Q,Time,flow\n0,1,3,,\n1,1,3,,\n", [0, 1], [np.nan, np.nan]),
        (",Time,T,Q,Time.1,flow\n0,0,1,3,0,2\n1,1,1,3,5,4\n", [0, 1, 5], [2, np.nan, 4]),
        ("Time [s],T,Q,Time [min],flow\n0,1,3,0,2\n60,1,3,5,4\n", [0, 1, 5], [2, np.nan, 4]),
        ("Date,Time,T,Q,Date,Time,flow\n1.2.2024,8:00,1,3,2.2.2024,8:00,2\n", [0, 1440], [np.nan, 2]),
    ],
)
def test_only_a_time_of_its_own_separates_a_tag(read, text, t, flow):
    log = read(text, time_unit="min")
    assert_array_equal([log["t"], log["flow"]], [t, flow])


@pytest.mark.parametrize(
    "logs",
    [
        ("timestamp,T,Q\n1700000040,1,3\n1700000100,1,3\n", "time,flow\n1700000100,2\n"),
        ("Date,t,T,Q\n20240131,0,1,3\n20240131,1,1,3\n", "Date,t,flow\n20240131,1,2\n"),
    ],
)
def test_two_logs_meet_on_the_time_that_tells_their_rows_apart(read, logs):
    assert_array_equal(read(*logs, time_unit="min")["flow"], [np.nan, 2])


@pytest.mark.parametrize(
    ("header", "time", "own_time"),
    [
        ("t,T,Q,t.1,flow", None, True),
        ("Time,T,Q,time,flow", None, True),
        ("Stamp,T,Q,Stamp,flow", "Stamp", True),
        ("Time,T,Q,Lab time,flow", ["Time", "Lab time"], True),
        ("Time,T,Q,Lab time,flow", None, False),
        ("Time (UTC),T,Q,Time (local),flow", None, False),
        ("Time1,T,Q,Time2,flow", "Time1", False),
        ("Time [s],T,Q,Time [min],flow", "Time [s]", False),
    ],
)
def test_a_second_time_is_used_or_noted_unless_the_option_settles_it(read, header, time, own_time):
    log = read(f"{header}\n0,1,3,0.5,2\n1,1,3,2,4\n", time=time)
    assert log.dropna(subset="flow")["t"].tolist() == ([0.5, 2] if own_time else [0, 1])
    assert any("not from column 4" in note for note in log.attrs["notes"]) == (not own_time and not time)


def test_tags_of_one_name_are_never_interleaved(read):
    log = read("Time,Value,Time,Value\n0,293,1,20\n", model=None)
    assert_array_equal(log[["Value.2", "Value.4"]], [[293, np.nan], [np.nan, 20]])
    with pytest.raises(ValueError, match="several columns for 'T'"):
        read("Time,T (K),Q,flow,Time,T (C)\n0,293,1,1,1,20\n")


def test_counters_do_not_align_logs_that_begin_on_different_days(read):
    online = "Timestamp,Elapsed,T,Q\n2024-02-01 08:00,0,1,3\n2024-02-01 09:00,1,1,3\n"
    lab = "Date,Elapsed,flow\n2024-02-03,0,1\n2024-02-03,6,2\n"
    with pytest.raises(ValueError, match="begin on different days"):
        read(online, lab)
    assert read(online, lab, time="Elapsed")["t"].tolist() == [0, 1, 6]


@pytest.mark.parametrize(
    ("text", "t"),
    [
        ("Timestamp,T,Q,flow,Runtime\n2024-02-01 08:00:00,1,3,2,5\n2024-02-01 08:00:09,1,3,2,6\n", [0, 9]),
        ("Date,Time,T,Q,flow\n20240201,080059,1,3,2\n20240201,080100,1,3,2\n", [0, 1]),
        ("Date,Time,T,Q,flow\n20240201,235959,1,3,2\n20240202,1,1,3,2\n", [0, 2]),
        ("Date,Time,T,Q,flow\n20240201,85959,1,3,2\n20240201,90000,1,3,2\n20240201,90001,1,3,2\n", [0, 1, 2]),
        ("Date,Time,T,Q,flow\n20240201,50,1,3,2\n20240201,100,1,3,2\n", [50, 100]),
        (
            "Date,Elapsed,Time,T,Q,flow\n2024-02-01,00:00,23:59,1,3,2\n2024-02-02,00:02,00:01,1,3,2\n",
            [0, 120],
        ),
        ("Date,Time,T,Q,flow\n45335,08:00:00,1,3,2\n45336,08:00:05,1,3,2\n", [0, 86405]),
        ("No,Time,T,Q,flow\n1,0,1,3,2\n2,5,1,3,2\n", [0, 5]),
        ("Time,T,Q,flow\n1.70000000E+12,1,3,2\n1.70000006E+12,1,3,2\n", [1.7e9, 1.7e9 + 60]),
    ],
)
def test_numbers_that_may_or_may_not_be_the_time(read, text, t):
    assert read(text, time_unit="s")["t"].tolist() == t


def test_digits_that_may_be_a_count_or_a_time_of_day_need_a_choice(read):
    text = "Date,Time,T,Q,flow\n20240201,30000,1,3,2\n20240201,30100,1,3,2\n"
    with pytest.raises(ValueError, match="a count or times of day"):
        read(text, time_unit="s")
    assert read(text, time="Time")["t"].tolist() == [30000, 30100]
    assert read(text, time=["Date", "Time"], time_unit="s")["t"].tolist() == [0, 60]


def test_elapsed_hours_are_not_joined_to_the_date(read):
    text = "Date,Time,Elapsed,T,Q,flow\n2024-02-01,23:00,00:00,1,3,2\n2024-02-02,01:00,02:00,1,3,2\n"
    assert read(text, time="Elapsed", time_unit="h")["t"].tolist() == [0, 2]


@pytest.mark.parametrize("time", ["Time", ["Date", "Time"]])
@pytest.mark.parametrize(
    ("text", "t"),
    [
        (
            "Date,Time,T,Q,Time,flow\n2024-02-01,08:00,1,3,09:00,2\n2024-02-03,08:00,1,3,10:00,2\n",
            [0, 1, 48, 50],
        ),
        ("Date,Time,T,Q,Date,Time,flow\n2024-02-01,08:00,1,3,2024-02-02,02:00,2\n", [0, 18]),
    ],
)
def test_tags_with_named_times_of_day_keep_their_dates(read, text, t, time):
    log = read(text, time=time, time_unit="h")
    assert (log["t"].tolist(), log.attrs["notes"]) == (t, [])


def test_a_named_time_column_is_never_passed_over(read):
    with pytest.raises(ValueError, match="'second' cannot be used beside 'first'"):
        read("T,Q,first,flow,second\n1,3,0,2,0.5\n", time=["first", "second"])
    log = read("Time,T,Q,Time,flow,Time,p\n0,1,3,0.5,2,No Data,No Data\n", time="Time")
    assert log["t"].tolist() == [0, 0.5]


def test_elapsed_hours_do_not_overrule_dates(read):
    daily = "Date,T,Q,flow,Runtime\n2024-02-01,1,3,2,05:30\n2024-02-02,1,3,2,01:00\n"
    assert read(daily, time_unit="d")["t"].tolist() == [0, 1]
    logs = [
        f"Date,Elapsed,{header}\n2024-02-0{day},00:00,{cells}\n2024-02-0{day},01:00,{cells}\n"
        for day, header, cells in ((1, "T,Q", "1,3"), (2, "flow", "2"))
    ]
    with pytest.raises(ValueError, match="begin on different days"):
        read(*logs, time_unit="h")
    assert read(*logs, time="Elapsed", time_unit="h")["t"].tolist() == [0, 1]


@pytest.mark.parametrize(("values", "noted"), [((0.5, 1.5), True), ((21, 20), False)])
def test_a_column_that_may_be_another_time_is_noted(read, values, noted):
    log = read("t,T,Q,t_lab,flow\n0,1,3,{},2\n1,1,3,{},2\n".format(*values))
    assert bool(log.attrs["notes"]) == noted
