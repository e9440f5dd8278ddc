"""The tables of well-known tools, whose titles do not give their units or meaning."""

from dataclasses import dataclass, replace

from aoi_gym.real_links.traces.columns import words


@dataclass(frozen=True)
class ToolFormat:
    """What is known about the table that one tool writes.

    Attributes:
        name: The tool's name, or "" for a table from no known tool.
        signature: Titles that together identify the tool.
        delay: The title of the column of delays.
        unit: The unit of the delays.
        clock: The title of the column of timestamps.
        clock_unit: The unit of the timestamps.
        where: A title and a value that select the rows with delays, if other rows are mixed in.
    """

    name: str
    signature: tuple[str, ...]
    delay: str | None = None
    unit: str | None = None
    clock: str | None = None
    clock_unit: str | None = None
    where: tuple[str, str] | None = None


FORMATS = (
    ToolFormat("JMeter", ("timeStamp", "elapsed", "label"), "elapsed", "ms", "timeStamp"),
    ToolFormat(
        "k6",
        ("metric_name", "timestamp", "metric_value"),
        "metric_value",
        "ms",
        where=("metric_name", "http_req_duration"),
    ),
    ToolFormat("irtt", ("seqno", "delay.rtt"), "delay.rtt", "ns", "timestamps.client.send.wall"),
    ToolFormat("Wireshark", ("No.", "Time", "Protocol"), clock="Time", clock_unit="s"),
)


def detect_format(titles: list[str]) -> ToolFormat:
    """Return the format that matches a table's titles, or a format without a name if none does.

    The titles in the result are spelled as the table spells them.
    """
    spelled = {words(title).replace(" ", ""): title for title in titles}

    def as_written(name: str | None) -> str | None:
        return spelled.get(words(name).replace(" ", "")) if name else None

    for known in FORMATS:
        if all(map(as_written, known.signature)):
            return replace(known, delay=as_written(known.delay), clock=as_written(known.clock))
    return ToolFormat("", ())
