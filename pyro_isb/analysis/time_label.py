"""Labels that sort by their times. CellRank sorts the keys of couplings to find the last time."""


class TimeLabel(str):
    """Text such as ``D10``, which equals that text, but sorts after the label ``D7``."""

    time: float

    def __new__(cls, label: str, time: float = 0.0) -> "TimeLabel":
        made = super().__new__(cls, label)
        made.time = time
        return made

    def __lt__(self, other: str) -> bool:
        return self.time < other.time if isinstance(other, TimeLabel) else str(self) < other

    def __gt__(self, other: str) -> bool:
        return self.time > other.time if isinstance(other, TimeLabel) else str(self) > other
