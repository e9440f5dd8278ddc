import pytest

from aoi_gym import InputError, read_trace

LINUX = "PING example.org (192.0.2.1) 56(84) bytes of data.\n"
BSD = "PING example.org (192.0.2.1): 56 data bytes\n"


def replies(*pairs, host="192.0.2.1", key="icmp_seq"):
    return "".join(f"64 bytes from {host}: {key}={n} ttl=57 time={time} ms\n" for n, time in pairs)


def summary(sent):
    return (
        f"\n--- example.org ping statistics ---\n{sent} packets transmitted, 2 received, "
        "50% packet loss, time 3004ms\nrtt min/avg/max/mdev = 91.0/92.0/93.0/1.0 ms\n"
    )


def windows(start, reply, timeout, end):
    lines = ["", start, reply.format("=12"), timeout, reply.format("<1"), reply.format("=30"), ""]
    return "\r\n".join([*lines, *end]) + "\r\n"


ENGLISH = (
    "Pinging example.org [192.0.2.1] with 32 bytes of data:",
    "Reply from 192.0.2.1: bytes=32 time{}ms TTL=57",
    "Reply from 198.51.100.1: Destination host unreachable.",
    [
        "Ping statistics for 192.0.2.1:",
        "    Packets: Sent = 4, Received = 4, Lost = 0 (0% loss),",
        "Approximate round trip times in milli-seconds:",
        "    Minimum = 0ms, Maximum = 30ms, Average = 14ms",
    ],
)
RUSSIAN = (
    "Обмен пакетами с 192.0.2.1 по с 32 байтами данных:",
    "Ответ от 192.0.2.1: число байт=32 время{}мс TTL=57",
    "Превышен интервал ожидания для запроса.",
    [
        "Статистика Ping для 192.0.2.1:",
        "    Пакетов: отправлено = 4, получено = 3, потеряно = 1",
        "    Минимальное = 0мсек, Максимальное = 30 мсек, Среднее = 14 мсек",
    ],
)
JAPANESE = (
    "192.0.2.1 に ping を送信しています 32 バイトのデータ:",
    "192.0.2.1 からの応答: バイト数 =32 時間 {}ms TTL=57",
    "要求がタイムアウトしました。",
    ["192.0.2.1 の ping 統計:", "    パケット数: 送信 = 4、受信 = 3、損失 = 1 (25% の損失)、"],
)
CHINESE = (
    "正在 Ping 192.0.2.1 具有 32 字节的数据:",
    "来自 192.0.2.1 的回复: 字节=32 时间{}ms TTL=57",
    "请求超时。",
    ["192.0.2.1 的 Ping 统计信息:", "    数据包: 已发送 = 4，已接收 = 3，丢失 = 1 (25% 丢失)，"],
)
FRENCH_IPV6 = (
    "Envoi d’une requête 'Ping'  2001:db8::1 avec 32 octets de données\u00a0:",
    "Réponse de 2001:db8::1\u00a0: temps{} ms",
    "Délai d’attente de la demande dépassé.",
    [],
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "log").write_bytes(text.encode(encoding, errors="replace"))
        trace = read_trace(tmp_path / "log")
        assert (trace.format, trace.unit) == ("ping", "ms")
        return trace.delays.tolist(), trace.lost

    return read


CASES = {
    "gaps and summary": (LINUX + replies((2, 5), (3, 6)) + summary(6), [5, 6], 4),
    "no summary": (LINUX + replies((2, 5), (5, 6)), [5, 6], 3),
    "bsd counts from 0": (BSD + replies((1, 5), (2, 6)), [5, 6], 1),
    "busybox": (BSD + replies((0, 5), (1, 6), key="seq"), [5, 6], 0),
    "reordered": (LINUX + replies((1, 5), (3, 7), (2, 2000), (4, 8)), [5, 2000, 7, 8], 0),
    "doubled": (LINUX + replies((1, 5), (1, 9), (2, 6), (1, 99), (3, 7)), [5, 6, 7], 0),
    "broadcast": (BSD + replies((0, 5)) + replies((0, 9), host="192.0.2.7"), [5], 0),
    "wrap": (replies((65534, 1), (0, 3), (65535, 2), (2, 4)), [1, 2, 3, 4], 1),
    "appended": (2 * (LINUX + replies((1, 5), (2, 6)) + summary(3)), [5, 6, 5, 6], 2),
    "appended bare": (replies((1, 1), (2, 2), (3, 3), (1, 4), (2, 5)), [1, 2, 3, 4, 5], 0),
    "appended late": (replies((40000, 1), (40001, 2), (1, 3), (2, 4)), [1, 2, 3, 4], 0),
    "one a run": (replies((1, 1), (1, 2), (1, 3)), [1, 2, 3], 0),
    "tail of a log": (replies((900, 5), (901, 6)) + summary(901), [5, 6], 0),
    "errors": (
        LINUX + replies((1, 5)) + "From 198.51.100.1 icmp_seq=2 Time to live exceeded\n",
        [5],
        1,
    ),
    "late reply": (BSD + "Request timeout for icmp_seq 0\n" + replies((0, 1500)), [1500], 0),
    "german linux": ("64 Bytes von 192.0.2.1: icmp_seq=1 ttl=57 Zeit=12,5 ms\n", [12.5], 0),
    "macos ping6": (
        "PING6(56=40+8+8 bytes) 2001:db8::2 --> 2001:db8::1\n"
        "16 bytes from 2001:db8::1, icmp_seq=1 hlim=64 time=0.25 ms\n",
        [0.25],
        1,
    ),
    "by name": (LINUX + replies((1, 5), host="host-3.example.org (192.0.2.1)"), [5], 0),
}


@pytest.mark.parametrize("case", CASES)
def test_unix_ping_gives_first_replies_in_order_and_counts_losses(read, case):
    text, delays, lost = CASES[case]
    assert read(text) == (delays, lost)


def test_a_long_log_is_followed_across_several_wraps(read):
    numbers = [n for n in range(1, 140_000) if n % 1000]
    delays, lost = read(LINUX + replies(*((n % 65536, n) for n in numbers)))
    assert (delays, lost) == (numbers, 139)


@pytest.mark.parametrize(
    ("language", "encoding"),
    [(ENGLISH, "ascii"), (ENGLISH, "utf-16"), (FRENCH_IPV6, "cp850"), (FRENCH_IPV6, "cp1252")]
    + [(RUSSIAN, name) for name in ("utf-8-sig", "cp866", "cp1251")]
    + [(JAPANESE, "cp932"), (JAPANESE, "utf-8"), (CHINESE, "gbk"), (CHINESE, "utf-16")],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_windows_ping_reads_alike_in_any_language_and_code_page(read, language, encoding):
    assert read(windows(*language), encoding) == ([12, 0.5, 30], 1)
    assert read(2 * windows(*language), encoding) == ([12, 0.5, 30] * 2, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (replies((1, 5)) + replies((2, 6), host="192.0.2.9"), "line 2: several hosts"),
        (replies((1, 5)) + replies((1, 6), host="192.0.2.9"), "line 2: several hosts"),
        (LINUX + replies((1, 5)) + "PING 192.0.2.9 (192.0.2.9) 56(84) bytes\n", "line 3: several"),
        (LINUX + replies((1, -5)), "line 2.*negative"),
        (LINUX + summary(3), "only ping's summary.*-q"),
    ],
)
def test_a_log_that_cannot_be_used_names_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def clock_of(tmp_path, text):
    (tmp_path / "log").write_text(text)
    trace = read_trace(tmp_path / "log")
    return trace.send_times.tolist(), trace.clock


def test_the_clock_comes_from_timestamps_less_the_delay_or_from_the_summary(tmp_path):
    pairs = [(1, 5), (2, 700), (4, 6)]
    stamped = [f"[{1.7e9 + 0.2 * n + ms / 1000:.6f}] {replies((n, ms))}" for n, ms in pairs]
    times, source = clock_of(tmp_path, LINUX + "".join(stamped))
    assert (times, source) == (pytest.approx([0, 200, 400, 600], abs=1e-3), "the lines' timestamps")
    times, source = clock_of(tmp_path, LINUX + replies(*pairs) + summary(5))
    assert (times, source) == ([0, 751, 1502, 2253, 3004], "the summary's total time")


def test_adaptive_pings_follow_their_replies(tmp_path):
    text = (
        LINUX + replies((1, 1000), (2, 2004), (3, 1502)) + summary(3).rstrip() + ", ipg/ewma 1/1 ms"
    )
    assert clock_of(tmp_path, text)[0] == pytest.approx([0, 1000, 3004])


def test_a_line_that_is_not_understood_is_shown_and_is_no_loss(tmp_path):
    reply = ENGLISH[1].format("=12")
    (tmp_path / "log").write_text(f"{reply}\nmoved the laptop upstairs\n{reply}\n")
    trace = read_trace(tmp_path / "log")
    assert (trace.lost, trace.lines.example) == (0, "line 2: moved the laptop upstairs")


def test_a_clock_that_the_replies_contradict_is_not_trusted(tmp_path):
    lines = LINUX + replies(*((n, 900 if n == 50 else 50) for n in range(1, 101)))
    ending = "100 packets transmitted, 100 received, 0% packet loss, time {}ms\n"
    assert clock_of(tmp_path, lines + ending.format(99_000))[1] == "the summary's total time"
    for total, more, cause in (
        (990, "", "line 52"),
        (99_000, "rtt 1/1, pipe 9, ipg/ewma 1/1 ms", "-A"),
    ):
        (tmp_path / "log").write_text(lines + ending.format(total) + more)
        trace = read_trace(tmp_path / "log")
        assert trace.clock is None and cause in trace.notes[0]


def test_losses_in_other_words_are_counted_or_noted(tmp_path):
    def read(text):
        (tmp_path / "log").write_text(text)
        return read_trace(tmp_path / "log")

    reply = "Svar fra 192.0.2.1: byte=32 tid=9ms TTL=57\n"
    assert read(reply + "Svar fra 192.0.2.1: Ukendt fejl.\n" + reply).lost == 1
    assert read(2 * reply + "Pakker: Sendt = 3, modtaget = 2, tabt = 1 (33% tab),").lost == 1
    assert "line 2" in read(reply + "intet svar 7\n" + reply).notes[0]
    assert "33" in read(replies((1, 5), (2, 6)) + "tabte pakker 33 %").notes[0]
