"""What a column's heading says about it."""

import re


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME = _set(
    "time times t hour hours hr hrs day days week weeks month months year years minutes seconds "
    "cycles age life lifetime lifetimes duration ttf miles mileage km distance strength futime"
)
_EVENT = _set(
    "event events failed failure failures fail status died dead death observed delta state "
    "outcome fustat uncensored"
)
_NEGATIONS = _set("not non no")
_CENSORED = ("cens", "susp", "survived", "survivor", "alive", "running", "working", "unfailed")
_COUNT = _set("count counts qty quantity freq frequency")
_MAYBE_COUNT = _set("n number num units weight weights w")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())


def is_time_name(name: str) -> bool:
    return not _TIME.isdisjoint(_words(name))


def is_event_name(name: str) -> bool:
    return not _EVENT.isdisjoint(_words(name)) and not is_time_name(name)


def is_censoring_name(name: str) -> bool:
    """Whether 1 in this column may well mean a survivor."""
    words = _words(name)
    negated = not _NEGATIONS.isdisjoint(words) and is_event_name(name)
    legend = re.search(r"\b0\s*[=:]\s*(fail|dead|die|event)", name, re.IGNORECASE)
    return negated or bool(legend) or any(word.startswith(_CENSORED) for word in words)


def is_count_name(name: str) -> bool:
    words = _words(name)
    return (len(words) == 1 and words[0] in _COUNT) or words == ["number", "in", "state"]


def may_be_count_name(name: str) -> bool:
    words = _words(name)
    return bool(words) and (words[0] in _MAYBE_COUNT or not _COUNT.isdisjoint(words))


def is_known_name(name: str) -> bool:
    return is_time_name(name) or is_event_name(name) or is_censoring_name(name)
