"""Messages whose advice can be given in another interface's words."""

import string
from collections.abc import Callable
from typing import Any, Self

# Gives the words for a field's name and setting, as in {method:mml}.
Voice = Callable[[str, str], str]

_PHRASES = {
    "known_shape": "a known shape",
    "weibayes": "use weibayes with a known shape",
    "time_unit": "HalfCauchyPrior(time_unit=...)",
    "omit_row": "leave the row out with count=0",
    "as_survivor": "with event=0",
}


def in_python(name: str, setting: str) -> str:
    if name == "row":
        return f"Row {setting}"
    return _PHRASES.get(name) or f"{'method' if name == 'intervals' else name}={setting!r}"


class Message(str):
    """A template, as text for Python users. A field is one of ``values`` or else a voice's."""

    template: str
    values: dict[str, Any]

    def __new__(cls, template: str, **values: Any) -> Self:
        message = super().__new__(cls, _render(template, values, in_python))
        message.template, message.values = template, values
        return message

    def __reduce__(self) -> tuple:
        return str, (str(self),)


def worded(text: Any, voice: Voice) -> str:
    """Any text that is not a ``Message``, such as a user's, stays as it is."""
    return _render(text.template, text.values, voice) if isinstance(text, Message) else str(text)


def _render(template: str, values: dict[str, Any], voice: Voice) -> str:
    parts = []
    for literal, name, setting, _ in string.Formatter().parse(template):
        parts.append(literal)
        if name in values:
            parts.append(worded(values[name], voice))
        elif name is not None:
            parts.append(voice(name, setting or ""))
    return "".join(parts)
