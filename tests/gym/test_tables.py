import gzip
import json
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from aoi_gym import InputError, read_trace
from aoi_gym.real_links.traces import reading, records
from aoi_gym.real_links.traces.table import ReadOptions

DELAYS = [12.5, 8, 1250.25, 9.75]
CLEAN = "id,delay_ms\n1,12.5\n2,8\n3,1250.25\n4,9.75\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(tmp_path / "log", **options)

    return read


def stamped(header, send, receive):
    rows = (f"{send(n, 0)},{receive(n, delay)}" for n, delay in enumerate(DELAYS))
    return "\n".join([header, *rows])


def iso(n, ms, hour=10, zone="Z"):
    return f"2026-03-01T{hour}:00:{2 * n + ms / 1000:09.6f}{zone}"


FORMS = {
    "clean": CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "marked, crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "upper case": CLEAN.upper(),
    "comma and space": CLEAN.replace(",", ", "),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "title, blanks": "Office link, 2026\n\n" + CLEAN.replace("\n3", "\n,\n\n3") + "\n\n",
    "padded title": "Office link,\n,\n" + CLEAN,
    "comments": "# by probe 7\n# " + CLEAN,
    "joined": CLEAN.replace("\n3", "\nid,delay_ms\n3"),
    "summary rows": CLEAN + "Average,320.1\nEnd of report\n",
    "unit row": CLEAN.replace("_ms\n", "\n,ms\n"),
    "german": "sep=;\nNr;Verzögerung [ms]\n1;12,5\n2;8\n3;1.250,25\n4;9,75\n".encode("cp1252"),
    "quoted": '"note","RTT (ms)"\n"a, b","12,5"\n"two\nlines",8\n,"1250,25"\nx,"9,75"\n',
    "grouped": 'id,latencyMs\n1,12.5\n2,8\n3,"1,250.25"\n4,9.75\n',
    "units in cells": "n delay\n1 12.5 ms\n2 8ms\n3 1.25025 s\n4 9750 µs\n",
    "spaced header": "seq  delay (ms)\n1 12,5\n2 8\n3 1250,25\n4 9,75\n",
    "one column": "Round trip time, ms\n12,5\n8\n1250,25\n9,75\n",
    "bare with units": "12,5 ms\n8 ms\n1250,25 ms\n9,75 ms\n",
    "markdown": "| n | rtt_ms |\n|---|---|\n" + "".join(f"| 1 | {d} |\n" for d in DELAYS),
    "beside a time": "time,size,ms\n" + "".join(f"{iso(1, 0)},{9 - d // 9},{d}\n" for d in DELAYS),
    "fenced": f"```\n{CLEAN}```\n",
    "dates in words": "when,rtt_ms\n" + "".join(f"14 Mar 2026 12:00:01,{d}\n" for d in DELAYS),
    "spaced, comma in title": "Link, north\nname delay(ms)\na 12,5\nb 8,0\nc 1250,25\nd 9,75\n",
    "iso": stamped("sent,received", iso, iso),
    "iso zones": stamped("SendTime,RecvTime", iso, lambda n, d: iso(n, d, 12, "+02:00")),
    "iso spaced": stamped("tx,rx", iso, iso).replace("T", " ").replace(",", " "),
    "epoch s": stamped("t_send,t_recv", *[lambda n, d: f"{1772000000 + 2 * n + d / 1000:.5f}"] * 2),
    "epoch ns": stamped("", *[lambda n, d: 1772 * 10**15 + n * 10**10 + int(d * 1e6)] * 2),
    "own clock": stamped("start (ms),end (ms)", *[lambda n, d: 5000 * n + d] * 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    trace = read(FORMS[form])
    assert (trace.delays.tolist(), trace.unit, trace.lost) == (approx(DELAYS, rel=1e-12), "ms", 0)


@pytest.mark.parametrize(
    ("text", "delays", "lost"),
    [
        ("5\n6\n", [5, 6], 0),
        ("5,5\n4,25\n6,5\n", [5.5, 4.25, 6.5], 0),
        ("1,25\n2,20\n3,31\n", [25, 20, 31], 0),
        ("timeout\n5\nNA\n\n6\nnan\n", [5, 6], 3),
        ("id,rtt\n1,\n2,5\n3,N/A\n4,Timeout\n5,6\n6\n", [5, 6], 4),
        ("host,rtt\ngateway,5\ngateway,6\ngateway,\ngateway,\nEnd of log,\n", [5, 6], 2),
        ("name rtt\nprobe 5\nprobe 6\nprobe stopped by user\n", [5, 6], 0),
        ("id rtt\n1 timeout\n2 5\n3 6\n4\n5 Request timed out\n", [5, 6], 3),
        ("rtt\n#N/A\n5\n#VALUE!\n# a comment\n6\n", [5, 6], 2),
        ("when,rtt\n3/14/2026 12:00:01,5\n3/14/2026 12:00:02,6\n", [5, 6], 0),
        ("Exported,2026\nid,delay\n1,5\n2,6\n", [5, 6], 0),
        ("name,rtt\na,\nb,5\nc,6\n", [5, 6], 1),
        ('rtt,at\n"5,5",1770000001\nNA,1770000002\n"6,5",1770000003\n', [5.5, 6.5], 1),
        ("name,rtt\na,5\nb,6\nc,\n", [5, 6], 1),
        ("rtt,status\n5,ok\n1000,timeout\n6,ok\n", [5, 6], 1),
        ("sent,received\n20,26\n10,15\n30,\n", [5, 6], 1),
        ('id,rtt\n1,950\n2,"1,250"\n', [950, 1250], 0),
        ("sent,received\n23:59:59.5,00:00:00.5\n", [1000], 0),
    ],
)
def test_losses_are_counted_and_commas_told_apart(read, text, delays, lost):
    trace = read(text)
    assert (trace.delays.tolist(), trace.lost) == (delays, lost)


def test_the_column_and_the_unit_can_be_chosen(read):
    text = "a,uplink_delay_ms,downlink delay (ms)\n1,5,7\n2,6,9\n"
    for column in ("Downlink Delay", "downlink delay (ms)", 3):
        assert read(text, column=column).delays.tolist() == [7, 9]
    assert read(text, column="2,3").delays.tolist() == [2, 3]
    assert read(text, column=2, unit="s").delays.tolist() == approx([0.005, 0.006])
    assert (read("5\n").unit, read("5\n", unit="µs").unit) == (None, "us")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("just words\n", "no delays"),
        ("rtt,latency\n1,2\n3,4\n", "several columns.*--column"),
        ("10 5\n20 50\n30 310\n40 90\n50 20\n60 3\n", "histogram"),
        ("5 7\n3 2\n6 9\n", "several columns.*--column"),
        ("host,rtt\na,1\na,2\nb,3\n", "line 4: several hosts"),
        ("delay\n5\n\n-1\n", "line 4.*negative"),
        ("sent,received\n5,9\n12,10\n", "line 3.*negative"),
        ("delay\n5\nfive\n6\n", "line 3: 'five'"),
        ("delay\nabout 4.5\n5\n6\n", "line 2: 'about 4.5'"),
        ("id,delay\n1,four\n2,5\n3,6\n", "line 2: 'four'"),
        ("sent,received\n" + "14 Mar 2026 12:00:01,14 Mar 2026 12:00:02\n" * 3, "ISO timestamps"),
        ("id,sent,received\n" + "1,14 Mar 12:00:01,14 Mar 12:00:02\n" * 3, "line 2.*ISO"),
        ("id,delay\n1,5\n2,6\n3,7,5\n4,6\n", "line 4 has 3 cells"),
        ("id;delay\n1;950\n2;1.250\n", "line 3.*decimals or thousands"),
        ("id;delay\n1;9,5\n2;1.25\n", "line 3.*decimal mark"),
        ("1772000000\n1772000001\n", "no column looks like a delay"),
        (f"sent,received\n{iso(0, 0)},{iso(0, 5, zone='')}\n", "zones"),
        ("5\n" + "1" * 20_000, "line 2 is past the limit"),
        (b"PK\x03\x04\x14\x00\x06 a spreadsheet", "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_ambiguous_or_broken_file_gets_a_message_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_for_the_unpacked_file(read, monkeypatch, pack):
    monkeypatch.setattr(reading, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(pack(b"1\n" * 2**20))


PIECES = [
    *'\n\n\n\n,,;\t "#|.-0159',
    *["delay", "sent", "received", "host", "ms", "NA", "12.5", "1e999", "1772000000", "²", "٣"],
    *["2026-03-01T10:00:00Z", "99:99:99", "icmp_seq=", " time=", "192.0.2.1", "PING ", ":", "=4"],
]


@settings(max_examples=600)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_is_a_trace_or_a_clear_error(text):
    for column in (None, "1", "1,2"):
        with suppress(InputError):
            trace = reading.parse(text, ReadOptions(column))
            assert np.isfinite(trace.delays).all() and trace.delays.min() >= 0 <= trace.lost


LOGS = Path(__file__).parents[1] / "data/logs"
REFUSALS = {
    "hosts-in-name-column.csv": "several hosts.*--where",
    "histogram.tsv": "histogram",
    "mtr.csv": "summaries",
    "ping-q.txt": "summary",
}


@pytest.mark.parametrize(
    "log", json.loads((LOGS / "expected.json").read_text()), ids=lambda log: log["file"]
)
def test_the_logs_of_common_tools_are_read_or_refused_for_the_true_cause(log):
    path = LOGS / log["file"]
    if log["must"] == "refuse":
        with pytest.raises(InputError, match=REFUSALS[path.name]):
            read_trace(path)
        return
    trace = read_trace(path, unit="ms")
    if log["must"] == "read or note" and any("--lost 0" in note for note in trace.notes):
        trace = read_trace(path, lost=0)
    assert (len(trace.delays), trace.lost) == (log["samples"], log["lost"])
    assert trace.delays.mean() == approx(log["mean_ms"], abs=1e-3)


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("state", "connected", "Connection refused"),
        ("success", "1", "0"),
        ("lost", "False", "True"),
        ("error", "", "socket hang up"),
        ("http_code", "200", "503"),
        ("status", "0", "28"),
        ("status", "ok", "kaputt"),
        ("zustand", "ok", "timeout"),
        ("erreichbar", "ja", "nein"),
        ("valid", "1", "0"),
    ],
)
def test_a_failed_probe_is_a_loss_under_any_heading(read, header, good, bad):
    rows = [f"{d},{good}" for d in (5, 7, 6, 9)] + [f"5000,{bad}"] * 3
    trace = read("\n".join([f"rtt_ms,{header}", *rows[:2], *rows[4:], *rows[2:4]]))
    assert (trace.delays.tolist(), trace.lost) == ([5, 7, 6, 9], 3)


def test_a_status_of_unknown_meaning_is_asked_about(read):
    text = "rtt,status\n5,ok\n900,late\n6,ok\n700,late\n"
    with pytest.raises(InputError, match=r"line 3.*'late'.*--ok 'status=ok'"):
        read(text)
    assert read(text, ok={"status": "ok"}).lost == 2
    assert read(text, ok={"status": ["ok", "late"]}).lost == 0


@pytest.mark.parametrize(("header", "names"), [("sensor_id", "12"), ("what", "ab")])
def test_series_that_take_turns_are_told_apart(read, header, names):
    text = f"{header},delay_ms\n" + "".join(
        f"{names[n % 2]},{n % 3 + 50 * (n % 2)}\n" for n in range(12)
    )
    with pytest.raises(InputError, match=f"several series.*--where '{header}={names[0]}'"):
        read(text)
    trace = read(text, where={header: names[1]})
    assert (trace.delays.min(), trace.lines.used, trace.lines.skipped) == (50, 6, 6)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: f"{1772000000 + t:.1f}",
        lambda t: f"{1772000000 + int(t)}",
        lambda t: f"2026-03-01T10:{int(t) // 60:02}:{int(t) % 60:02}Z",
        lambda t: time.strftime("%a %d %b %I:%M:%S %p", time.gmtime(86_390 + int(t))),
    ],
)
def test_timestamps_coarser_than_the_pace_do_not_collapse_it(read, stamp):
    trace = read("when,rtt_ms\n" + "".join(f"{stamp(0.3 * n)},{5 + n % 7}\n" for n in range(200)))
    assert np.diff(trace.send_times) == approx(300, rel=0.01)


def test_gaps_in_a_numbering_are_losses_with_their_place_on_the_clock(read):
    trace = read("seq,send_ms,rtt_ms\n1,0,5\n2,110,6\n5,410,7\n")
    assert trace.send_times == approx([0, 110, 210, 310, 410])
    assert np.isnan(trace.probes).tolist() == [False, False, True, True, False]
    assert read("5\nNA\n6\n", unit="ms", interval="0.2s").send_times.tolist() == [0, 200, 400]


def test_dates_that_could_be_read_two_ways_are_refused_as_delays(read):
    row = "{0}/03/2026 23:59:59.5,{1}/03/2026 00:00:00.5\n"
    assert read("sent,received\n" + row.format(12, 13)).delays.tolist() == [1000]
    with pytest.raises(InputError, match="day or the month"):
        read("sent,received\n" + row.format(10, 11))


def test_json_is_read_in_its_usual_shapes_and_has_limits(read, monkeypatch):
    for text in (
        '{"host": "a", "rtt_ms": [5, null, 6]}',
        '{"seq": [0, 1, 2], "rtt_ms": [5, null, 6]}',
        '[{"probe": {"rtt_ms": 5}}, {"error": "timeout"}, {"probe": {"rtt_ms": 6}}]',
        '{"rtt_ms": 5,}\n{"rtt_ms": null},\n{"rtt_ms": 6, }',
        '{"event": "start"}\n{"rtt_ms": 5}\n{"rtt_ms": null}\n{"rtt_ms": 6}\n{"rtt_',
    ):
        trace = read(text)
        assert (trace.delays.tolist(), trace.lost, trace.unit) == ([5, 6], 1, "ms")
    assert (trace.lines.skipped, trace.lines.example) == (2, 'line 1: {"event": "start"}')
    for depth in (30, 100_000):
        with pytest.raises(InputError, match="limit of 20 levels"):
            read("[" * depth + "1" + "]" * depth)
    monkeypatch.setattr(records, "MAX_DOCUMENT", 2**20)
    with pytest.raises(InputError, match="limited to 1 MB; save it as JSON Lines"):
        read(json.dumps([1] * 2**19))


KEYS = st.sampled_from(["rtt_ms", "seq", "ts", "status", "lost", "host", "sent", "received", ""])
LEAVES = st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(PIECES)
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=12
)


@settings(max_examples=300)
@given(st.lists(VALUES | st.dictionaries(KEYS, LEAVES), max_size=6), st.booleans())
def test_any_json_is_a_trace_or_a_clear_error(values, as_lines):
    text = "\n".join(map(json.dumps, values)) if as_lines else json.dumps(values)
    with suppress(InputError):
        trace = reading.parse(text, ReadOptions())
        assert np.isfinite(trace.delays).all() and trace.delays.min() >= 0
        assert trace.send_times is None or (np.diff(trace.send_times) >= 0).all()


def test_a_counter_is_no_delay_with_a_decimal_point_or_on_its_own(here):
    (here / "floats.csv").write_text("Ping #,Time (ms)\n1.0,31\n2.0,35\n3.0,30\n")
    assert read_trace("floats.csv").delays.tolist() == [31, 35, 30]
    (here / "alone.csv").write_text("Ping #\n1\n2\n3\n")
    with pytest.raises(InputError, match="no column looks like a delay"):
        read_trace("alone.csv")


RESPONSES = [31, 35, 30, 48, 29, 33, 120, 31, 36, 30, 34, 32]


@pytest.mark.parametrize("title", ["Response (ms)", "reply_ms", "End-to-end [ms]", "Request (ms)"])
@pytest.mark.parametrize("attempts", [range(1, 13), [1, 1, 2, 1] * 3], ids=["counter", "retries"])
@pytest.mark.parametrize("rows", [3, 12])
def test_the_only_column_with_a_unit_of_time_holds_the_delays(read, title, attempts, rows):
    lines = [f"{n},{delay}" for n, delay in zip(attempts, RESPONSES, strict=True)]
    trace = read("\n".join([f"Attempt,{title}", *lines[:rows]]))
    assert (trace.delays.tolist(), trace.unit) == (RESPONSES[:rows], "ms")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Attempt,Response", "{n},{delay} ms"),
        ("Workers,Response (ms)", "{cycle},{delay}"),
        ("Start (ms),Response (ms)", "{n}000,{delay}"),
    ],
)
def test_a_response_time_is_told_from_the_numbers_beside_it(read, header, row):
    lines = [row.format(n=n, cycle=n % 3, delay=delay) for n, delay in enumerate(RESPONSES)]
    assert read("\n".join([header, *lines])).delays.tolist() == RESPONSES


def test_arrival_times_that_are_out_of_order_are_not_taken_for_delays(read):
    arrivals = [f"{20 * n},{20 * n + delay}" for n, delay in enumerate(RESPONSES * 3)]
    assert read("\n".join(["sent_ms,response_ms", *arrivals])).delays.tolist() == RESPONSES * 3
    with pytest.raises(InputError, match="no column looks like a delay"):
        read("\n".join(["id,response_ms", *arrivals]))


@pytest.mark.parametrize("lost", [0, 2, 4, 7, 8, 19])
def test_a_lost_probe_without_a_timestamp_keeps_its_place_on_a_coarse_clock(read, lost):
    rows = ["NA,NA" if n == lost else f"{1772000000 + n // 4},{10 + n % 3}" for n in range(20)]
    trace = read("\n".join(["sent,rtt_ms", *rows]))
    assert np.flatnonzero(np.isnan(trace.probes)).tolist() == [lost]
    assert trace.send_times == approx(250 * np.arange(20), abs=250)
    assert (np.diff(trace.send_times) > 0).all() and not trace.notes


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ("08:00:00 08:00:10 21:00:00 21:00:10", [0, 10, 46_800, 46_810]),
        ("20:00:00 20:00:10 01:00:00 01:00:10", [0, 10, 18_000, 18_010]),
    ],
    ids=["a long pause", "midnight"],
)
def test_times_of_day_keep_their_order_across_a_pause(read, times, seconds, newest_first):
    rows = [f"{time},{delay}" for time, delay in zip(times.split(), DELAYS, strict=True)]
    trace = read("\n".join(["sent,rtt_ms", *(rows[::-1] if newest_first else rows)]))
    assert trace.delays.tolist() == DELAYS
    assert trace.send_times / 1000 == approx(seconds)


def test_timestamps_that_are_dropped_for_their_size_are_noted(read):
    trace = read("sent_ms,rtt_ms\n0,5\n1e40,9\n2e40,7\n")
    assert trace.clock is None and "timestamps were not used" in trace.notes[0]


def test_options_that_an_fping_list_cannot_use_are_noted(read):
    text = "example.org : 12.5 0 - 13.1\n"
    assert read(text).notes == ()
    assert "--lost" in read(text, lost=0).notes[0]
