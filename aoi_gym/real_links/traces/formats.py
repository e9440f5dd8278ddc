"""What the headers of some tools' tables leave unsaid."""

from dataclasses import dataclass, replace

from aoi_gym.real_links.traces.columns import words


@dataclass(frozen=True)
class Format:
    name: str
    marks: tuple[str, ...]  # columns that tell it from any other table
    delay: str | None = None
    unit: str | None = None  # of the delay
    clock: str | None = None
    clock_unit: str | None = None
    where: tuple[str, str] | None = None  # the rows that hold delays


FORMATS = (
    Format("JMeter", ("timeStamp", "elapsed", "label"), "elapsed", "ms", "timeStamp"),
    Format(
        "k6",
        ("metric_name", "timestamp", "metric_value"),
        "metric_value",
        "ms",
        where=("metric_name", "http_req_duration"),
    ),
    Format("irtt", ("seqno", "delay.rtt"), "delay.rtt", "ns", "timestamps.client.send.wall"),
    Format("Wireshark", ("No.", "Time", "Protocol"), clock="Time", clock_unit="s"),
)


def format_of(titles: list[str]) -> Format:
    """With its columns spelled as these titles spell them."""
    spelled = {words(title).replace(" ", ""): title for title in titles}

    def own(name: str | None) -> str | None:
        return spelled.get(words(name).replace(" ", "")) if name else None

    for known in FORMATS:
        if all(map(own, known.marks)):
            return replace(known, delay=own(known.delay), clock=own(known.clock))
    return Format("", ())
