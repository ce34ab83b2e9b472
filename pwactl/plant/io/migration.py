"""The plant of a certificate that was stored when text with two readings was still taken."""

from collections.abc import Mapping
from typing import Any

from pwactl import limits
from pwactl.plant.names import default_names
from pwactl.plant.text.notation import Words, as_parsed, is_degree, respelled
from pwactl.plant.text.parser import MAX_CHARACTERS

_WITH_TEXT = ("dynamics", "modes", "models", "A", "B", "e", "inputs")


def with_one_reading(system: Any) -> tuple[Any, tuple[str, ...]]:
    """The data of a stored ``system``, whose texts now say only what was then read and proven.

    Also returns a sentence for each text that had to change. Whatever is not laid out as
    ``Plant.to_dict`` does it is left as it is, for the reader to judge.
    """
    if not isinstance(system, Mapping):
        return system, ()
    words, sentences = _words(system), list[str]()

    def migrated(value: Any, place: str) -> Any:
        if isinstance(value, Mapping):
            return {
                key: migrated(part, f"{place}: {key}") if key in _WITH_TEXT else part
                for key, part in value.items()
            }
        if isinstance(value, list):
            return [migrated(part, f"{place}[{index}]") for index, part in enumerate(value)]
        is_text = isinstance(value, str) and len(value) <= MAX_CHARACTERS
        if is_text and (plain := respelled(value, words)) != value:
            sentences.append(f'{place}: "{value}" was read as {plain}')
            return plain
        return value

    return migrated(system, "system"), tuple(sentences)


def _words(system: Mapping[str, Any]) -> Words:
    def listed(key: str) -> list[str]:
        given = system.get(key)
        return [as_parsed(str(one)) for one in given] if isinstance(given, list | dict) else []

    variables, angles = list[str](), list[str]()
    for names, units, numbered in (
        (listed("states"), listed("state_units"), default_names("x", limits.MAX_STATES)),
        (listed("input_names"), listed("input_units"), default_names("u", limits.MAX_INPUTS)),
    ):
        for words in names, numbered:
            variables += words
            angles += [word for word, unit in zip(words, units, strict=False) if is_degree(unit)]
    return Words(variables, listed("parameters"), angles)
