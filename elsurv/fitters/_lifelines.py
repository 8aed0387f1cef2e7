"""Members of lifelines' classes that elsurv's do not have."""

from typing import Any, NoReturn


class Unavailable(NotImplementedError, AttributeError):
    """As an AttributeError it makes `hasattr` false."""


def left_to_lifelines(owner: type, names: str, instead: str) -> None:
    """Give a class, for each of some names, an attribute that says where to go instead."""

    def refusal(name: str) -> property:
        def refuse(self: Any) -> NoReturn:
            raise Unavailable(f"{type(self).__name__} has no `{name}`. {instead}")

        return property(refuse, doc=":meta private:")

    for name in names.split():
        setattr(owner, name, refusal(name))
