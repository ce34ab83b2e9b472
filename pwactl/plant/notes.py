"""The sentences in which a plant's description tells what pwactl did to the user's model."""

import re
from enum import Enum


class Note(Enum):
    """One such sentence, with a gap for its particulars."""

    HOLD = "Converted from discrete time, for an input that is held for {}."
    DEAD_TIME = "Its dead time of {} was added to the loop's delay."
    STATES = "Its states were chosen as {}."
    LIMITS = "The domain was closed by {}, a little beyond what the other limits allow."

    def added_to(self, description: str | None, particulars: str) -> str:
        """``description`` with this sentence at its end, in place of an earlier one of its kind."""
        rest = re.sub(rf" ?{self.pattern}", "", description or "").strip()
        if rest and rest[-1] not in ".!?":
            rest += "."
        return f"{rest} {self.value.format(particulars)}".lstrip()

    @property
    def pattern(self) -> str:
        """A regular expression for the sentence. A decimal point does not end it."""
        return ".{1,1000}?".join(map(re.escape, self.value.split("{}"))) + r"(?!\S)"


def notes_in(description: str) -> str:
    """Just these sentences, without the user's own."""
    return " ".join(re.findall("|".join(note.pattern for note in Note), description))
