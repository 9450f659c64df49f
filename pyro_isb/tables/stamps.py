"""Cutting one time stamp into its parts. Which number is the day is for the whole column to say."""

import calendar
import re
from dataclasses import dataclass
from functools import cache

_MONTHS = (  # the calendar module's names would follow the locale
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_CLOCK = re.compile(
    r"""
    (?: (?<=\d)[t_] | (?<![\d:+]) )
    (?: (?P<tab>(?<=\t))? (?P<h>\d\d?)  # 6:30 or 6h30; after a tab also 6.30 or 06-30-00
        (?P<mark> (?(tab) (?:[:h.]|-(?=\d\d-)) | [:h] ) ) (?P<m>\d\d)
        (?: (?P<next>:|(?P=mark)) (?P<s>\d\d(?:[.,]\d+)?) )?
      | (?:(?<=\dt)|(?<=\t)) (?P<H>\d\d) (?P<M>\d\d)? (?P<S>\d\d(?:[.,]\d+)?)?  # 0630
      | (?P<hour>\d\d?) (?=\s*[ap]\.?m\b)  # 6 pm
    )
    (?: \s* (?P<half>[ap]) \.?m\b\.? )?
    (?: \s* (?:gmt|utc)? \s* (?P<sign>[+-]) (?P<zh>0?\d|1[0-4]) (?::?(?P<zm>\d\d))? (?![\d./-]) )?
    """,
    re.VERBOSE,
)
_BEFORE_LAST_DIGITS = re.compile(  # that could be a clock: 0630, 6.30, 06:30:00 or 06-30-00
    r"(?<=\d)(?:,? +|[_T]|(?<=\d{4}):)"
    r"(?=(?:(?:\d\d){1,3}|\d\d?(?:[.:]\d\d){1,2}(?:[.,]\d+)?|\d\d-\d\d-\d\d)"
    r"(?: ?[A-Za-z]+)?(?: ?[+-][\d:]+)?$)"
)
_REMARK = re.compile(r"\s*[(\[]([^)\]]*)[)\]]$")  # as in GMT+0200 (Central European Summer Time)
_REGION = re.compile(r"Etc/GMT[+-]\d+|[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_PAIRS = {(4, 3): "yj", (4, 2): "ym", (4, 1): "ym", (2, 4): "my", (1, 4): "my"}  # by digits
_FILLERS = {"st", "nd", "rd", "th", "of", "at", "t", *"年月日년월일"}


@dataclass(frozen=True, slots=True)
class Stamp:
    """The parts of a stamp. ``numbers`` are those of the date, as they are written."""

    numbers: tuple[str, ...]
    month: int | None  # if it is named
    weekday: int | None
    seconds: float  # since midnight
    zone: float | str | None  # hours ahead of UTC, or a name


def split(text: str) -> Stamp | None:
    """Return the parts of ``text``, or ``None`` if it is no date."""
    return _marked_and_split(text)[1]


def _marked_and_split(text: str) -> tuple[str, Stamp | None]:
    """Split ``text`` as it stands or, failing that, with a tab before its last digits."""
    stamp = _split(text)
    if stamp is None and (marked := _BEFORE_LAST_DIGITS.sub("\\g<0>\t", text, count=1)) != text:
        return marked, _split(marked)
    return text, stamp


def _split(text: str) -> Stamp | None:
    """Digits with no colon are a clock only after a ``T``, or the tab that marks spare ones."""
    zone: float | str | None = None
    if "/" in text and (region := _REGION.search(text)):
        zone, text = region[0], text.replace(region[0], "").removesuffix("[]")
    text, seconds = text.lower(), 0.0
    if clock := _CLOCK.search(text):
        if (found := _seconds(clock)) is None:
            return None
        seconds, text = found, f"{text[: clock.start()]} {text[clock.end() :]}"
        if clock["sign"]:
            zone = (int(clock["zh"]) + int(clock["zm"] or 0) / 60) * int(f"{clock['sign']}1")
            text = _REMARK.sub("", text)
    numbers, month, weekday = [], None, None
    for token in _TOKEN.findall(text):
        if token.isdecimal():
            numbers.append(token)
        elif named := _month(token):
            month = named
        elif days := [k for k, day in enumerate(_WEEKDAYS) if day.startswith(token) and token[2:]]:
            weekday = days[0]
        elif token not in _FILLERS:
            if not (clock or token in ("z", "utc", "gmt")) or isinstance(zone, str):
                return None
            zone = token.upper() if zone is None else zone
    if not 1 <= len(numbers) <= (3 if month is None else 2):
        return None
    return Stamp(tuple(numbers), month, weekday, seconds, zone)


def fields(stamp: Stamp, order: str) -> tuple[int, int, int] | None:
    """Return the year, month and day, if the stamp is a date in the ``order`` of a candidate.

    The order is ``"dmy"``, ``"mdy"`` or ``"ymd"``. It matters only where the stamp leaves it open.
    """
    parts, layout = stamp.numbers, layout_of(stamp, order)
    if layout is None:
        return None
    if len(parts) == 1 and stamp.month is None:
        year_part, rest = parts[0][:4], parts[0][4:]
        parts = (year_part, rest) if layout == "yj" else (year_part, rest[:2], rest[2:])
    values = dict(zip(layout, parts, strict=True))
    if len(values["y"]) not in (2, 4):
        return None
    year = int(values["y"])
    year += 0 if len(values["y"]) == 4 else 2000 if year < 69 else 1900
    if "j" in values:  # a day of the year counts as that day of January
        day = int(values["j"])
        return (year, 1, day) if 1 <= day <= 365 + calendar.isleap(year) else None
    month, day = stamp.month or int(values["m"]), int(values.get("d", 1))
    valid = year > 0 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    return (year, month, day) if valid else None


def layout_of(stamp: Stamp, order: str) -> str | None:
    """Return a letter for each field: ``y``, ``m``, ``d``, or ``j`` for a day of the year."""
    sizes: tuple[int, ...] = tuple(map(len, stamp.numbers))
    if stamp.month is not None:
        year_first = sizes[0] == 4 or (order == "ymd" and sizes[-1] < 4)
        return "y" if len(sizes) == 1 else "yd" if year_first else "dy"
    if len(sizes) == 1:
        return {8: "ymd", 7: "yj"}.get(sizes[0])
    if len(sizes) == 2:
        return _PAIRS.get((sizes[0], sizes[1]))
    return "ymd" if sizes[0] == 4 else order


def pattern(text: str, order: str) -> str:
    """Return the format of a stamp that has been read, in the codes of ``strftime``."""
    text, stamp = _marked_and_split(text)
    assert stamp is not None
    codes = [f"%{letter}" for letter in layout_of(stamp, order) or ""]
    codes = ["".join(codes)] if len(stamp.numbers) == 1 else codes

    def code(match: re.Match[str]) -> str:
        word = match[0].lower()
        if word.isdecimal() and codes:  # any further digits name the zone
            return codes.pop(0).replace("y", "Y" if len(word) >= 4 else "y")
        if _month(word):
            return "%b" if len(word) <= 4 else "%B"
        return "%a" if word[2:] and any(day.startswith(word) for day in _WEEKDAYS) else match[0]

    clock = _CLOCK.search(text.lower())
    if clock is None:
        return _TOKEN.sub(code, text)
    spelled = "T" * (clock[0][0] == "t") + ("%I" if clock["half"] else "%H")
    spelled += f"{clock['mark']}%M" if clock["m"] else "%M" * bool(clock["M"])
    spelled += f"{clock['next']}%S" if clock["s"] else "%S" * bool(clock["S"])
    spelled += " %p" * bool(clock["half"])
    before, after = _TOKEN.sub(code, text[: clock.start()]), _TOKEN.sub(code, text[clock.end() :])
    return before.removesuffix("\t") + spelled + "%z" * bool(clock["sign"]) + after


@cache
def _month(word: str) -> int | None:
    found = [k for k, name in enumerate(_MONTHS, 1) if name.startswith(word)]
    return found[0] if found and len(word) >= 3 else None


def _seconds(clock: re.Match[str]) -> float | None:
    hour, minute = (
        int(clock["h"] or clock["H"] or clock["hour"]),
        int(clock["m"] or clock["M"] or 0),
    )
    second = float((clock["s"] or clock["S"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (clock["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= 86_401 else None
