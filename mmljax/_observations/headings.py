"""What a column's heading says about it."""

import re


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME = _set(
    "time times t hour hours hr hrs day days week weeks month months year years minutes seconds "
    "cycles age life lifetime lifetimes duration ttf miles mileage km distance strength futime "
    "revolutions revs elapsed lifespan followup tte aval odometer mins secs yrs stunden zeit"
)
# These are as often a covariate or a label.
_WEAK_TIME = _set("age year month week day t")
_EVENT = _set(
    "event events failed failure failures fail status died dead death observed delta state "
    "outcome fustat uncensored deaths broken"
)
_NEGATIONS = _set("not non no")
_REMOVED = ("cens", "cnsr", "susp", "runout", "withdraw", "removed", "removal", "dropout")
_CENSORED = (*_REMOVED, "surviv", "alive", "running", "working", "unfailed", "intact", "active")
_COUNT = _set("count counts qty quantity freq frequency pcs pieces anzahl")
_MAYBE_COUNT = _set("n number num no nr units weight weights w wt amount total items cases")
_OF_UNITS = _set("number no num of in state units items pieces parts")
_LOWER = _set("lower left low lo l lb")
_UPPER = _set("upper right high hi r ub")
_BOUND = _set("bound limit interval end point endpoint censoring inspection of the in")
_ENTRY = _set("entry entered enter truncation truncated trunc ageentry")
_START = _set(
    "start started begin beginning from tstart install installed installation initial first "
    "commissioned previous prev since min birth born purchase sold onset in"
)
_END = _set("end ended stop tstop exit to until final last max finish out removal return returned")
_LABEL = _set(
    "id ids serial sn specimen sample subject patient index idx row rownames unnamed obs case "
    "name label tag part item unit asset lot batch code ref key no nr rack position pos run test"
)
_ONE_UNIT = _set("id serial sn specimen subject patient unit asset system tag")
_TOTAL = _set("total sum cumulative exposure unit device fleet")
_MODE = _set("mode cause reason mechanism defect fault")
_CONDITION = _set(
    "temperature temp celsius kelvin voltage volt volts kv load stress pressure humidity rh speed "
    "rpm current power dose sex gender treatment trt rx arm group site plant line machine shift "
    "operator supplier vendor model design material region location stage grade score size bmi "
    "cost price height length width diameter thickness inst centre center race cell celltype "
    "rig bench chamber station fleet vehicle depot factory cavity tool"
)


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[].*", "", name)


def is_time_name(name: str) -> bool:
    words = words_of(name)
    return not _TIME.isdisjoint(words) or any(x.endswith(("time", "hours", "days")) for x in words)


def is_weak_time_name(name: str) -> bool:
    """Whether a heading, such as ``age`` or ``year``, is as often a covariate as a lifetime."""
    words = set(words_of(name))
    return (
        is_time_name(name) and words & _TIME <= _WEAK_TIME and bool(words & _WEAK_TIME)
    ) or not words.isdisjoint({"age", "per"})


def names_only_a_time(name: str) -> bool:
    """Whether a heading names a time and nothing else, as ``Time (h)`` and ``failure time`` do."""
    words = words_of(_without_unit(name))
    return is_time_name(name) and all(x in _TIME or x in ("failure", "operating") for x in words)


def is_failure_name(name: str) -> bool:
    words = words_of(name)
    failing = any(
        x.startswith(("fail", "death")) or x in ("dead", "died", "events", "event") for x in words
    )
    return failing and not is_censoring_name(name)


def is_removal_name(name: str) -> bool:
    """Whether a heading names units taken off test, as against those still on it."""
    return any(word.startswith(_REMOVED) for word in words_of(name))


def is_left_censoring_name(name: str) -> bool:
    return "left" in words_of(name) and is_removal_name(name) and not is_time_name(name)


def _is_bound_name(name: str, side: frozenset[str]) -> bool:
    words = set(words_of(_without_unit(name)))
    return bool(words & side) and words <= side | _BOUND | _TIME


def is_lower_name(name: str) -> bool:
    return _is_bound_name(name, _LOWER) or is_last_inspection_name(name)


def is_last_inspection_name(name: str) -> bool:
    return (
        re.search(r"(last|prev\w*)[\W_]*(insp|ok|good|check|pass|known good)", name, re.I)
        is not None
    )


def is_upper_name(name: str) -> bool:
    return _is_bound_name(name, _UPPER)


def is_entry_name(name: str) -> bool:
    words = set(words_of(name))
    return (
        bool(words & _ENTRY) and not words & {"since", "from", "after"} and not is_label_name(name)
    )


def is_start_name(name: str) -> bool:
    words = words_of(_without_unit(name))
    if "in" in words[1:-1] or ("min" in words[1:] and is_time_name(name)):
        words = [word for word in words if word not in ("in", "min")]
    return not _START.isdisjoint(words) or name.casefold() in ("t0", "time0", "time1", "t1")


def is_end_name(name: str) -> bool:
    return not _END.isdisjoint(words_of(name)) or is_failure_name(name) or is_censoring_name(name)


def is_label_name(name: str) -> bool:
    """Whether a heading names a serial number, a row number or the like."""
    words = set(words_of(name))
    return (
        bool(words & _LABEL) and words <= _LABEL | {"number", "num", "entry", "record"}
    ) or name == "#"


def is_condition_name(name: str) -> bool:
    """Whether a heading names what a unit is or undergoes, as against how its life ended."""
    return not _CONDITION.isdisjoint(words_of(name)) and not is_time_name(name)


def is_label_or_condition_name(name: str) -> bool:
    return is_label_name(name) or is_condition_name(name)


def is_unit_name(name: str) -> bool:
    return not {"unit", "units", "uom"}.isdisjoint(words_of(name))


def is_event_name(name: str) -> bool:
    return not _EVENT.isdisjoint(words_of(name)) and not is_time_name(name)


def is_censoring_name(name: str) -> bool:
    """Whether 1 in this column may well mean a survivor."""
    words = words_of(name)
    negated = not _NEGATIONS.isdisjoint(words) and is_event_name(name)
    legend = re.search(r"\b0\s*[=:]\s*(fail|dead|die|event)", name, re.IGNORECASE)
    stems = [word for word in [*words, "".join(words)] if not word.startswith("survival")]
    return negated or bool(legend) or any(word.startswith(_CENSORED) for word in stems)


def is_count_name(name: str) -> bool:
    words = words_of(name)
    counted = len(words) > 2 and set(words) <= _OF_UNITS
    return counted or (len(words) == 1 and words[0] in _COUNT)


def may_be_count_name(name: str) -> bool:
    words = words_of(name)
    size = len(words) == 2 and words[1] == "size" and is_label_or_condition_name(words[0])
    return bool(words) and (words[0] in _MAYBE_COUNT or not _COUNT.isdisjoint(words) or size)


def is_total_name(time: str, units: str) -> bool:
    """Whether ``time`` names a sum over units, as ``drive days`` does beside ``drives``."""
    stems = {word.removesuffix("s") for word in words_of(units)} - _OF_UNITS
    return not (stems | _TOTAL).isdisjoint(words_of(time))


def is_mode_name(name: str) -> bool:
    words = words_of(name)
    kind = is_failure_name(name) and not {"type", "code", "kind"}.isdisjoint(words)
    return kind or not _MODE.isdisjoint(words)


def is_temperature_name(name: str) -> bool:
    return any(word.startswith(("temp", "celsius", "kelvin")) for word in words_of(name))


def is_unit_label(name: str) -> bool:
    """Whether a heading names something that identifies one unit, as against a lot or a test."""
    words = set(words_of(name))
    return bool(words & _ONE_UNIT) and words <= _ONE_UNIT | {"no", "nr", "number", "name"}


def is_known_name(name: str) -> bool:
    return is_time_name(name) or is_event_name(name) or is_censoring_name(name)
