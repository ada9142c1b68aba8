"""What an editor or a type checker sees."""

import inspect
import typing

from pymediate import api


def test_the_overloads_take_every_argument_of_mediate():
    arguments = set(inspect.signature(api.mediate).parameters)
    overloads = typing.get_overloads(inspect.unwrap(api.mediate))
    assert len(overloads) == 2
    for overload in overloads:
        own = set(inspect.signature(overload).parameters) - {"keywords"}
        assert own | set(api._Keywords.__annotations__) == arguments
