"""Something that each block keeps, with the recipe that would make it again."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle

from .links import Link, ask_all
from .worker import BASE, Step

Arguments = Callable[[slice], tuple[Any, ...]]
"""What to send to the block with these rows."""

_numbers = itertools.count(BASE + 1)


class Place(NamedTuple):
    """One block's part."""

    link: Link
    span: slice
    recipe: list[Step]


def _nothing(_: slice) -> tuple[()]:
    return ()


class Held:
    """The workers make it when it is first asked, and drop it when this is gone."""

    def __init__(self, places: Sequence[Place], parent: Held | None = None) -> None:
        self.places = places
        self._parent = parent
        """What it is made of, until it has been made."""

    def map(
        self, function: Callable[..., Any], arguments: Arguments = _nothing
    ) -> list[Any]:
        """What a function returns for each block, in the order of the rows."""
        code, unmade = cloudpickle.dumps(function), self._unmade()

        def steps(place: Place, is_whole: bool) -> list[Step]:
            recipe, last = place.recipe, Step(None, code, arguments(place.span))
            first = 0 if is_whole else len(recipe) - 1 - unmade
            # Of the steps before, some may have been dropped, and must stay so.
            middle = [x._replace(number=None) for x in recipe[first + 1 : -1]]
            return [
                Step(recipe[first].number),
                *middle,
                *recipe[first + 1 :][-1:],
                last,
            ]

        answers = ask_all([(x.link, partial(steps, x)) for x in self.places])
        self._parent = None
        return answers

    def then(
        self, function: Callable[..., Any], arguments: Arguments = _nothing
    ) -> Held:
        """The same, but left on the workers."""
        number, code = next(_numbers), cloudpickle.dumps(function)
        places = [
            Place(link, span, [*recipe, Step(number, code, arguments(span))])
            for link, span, recipe in self.places
        ]
        child = Held(places, self)
        weakref.finalize(child, _drop, number, [x.link.dropped for x in places])
        return child

    def _unmade(self) -> int:
        """The steps since something that the workers should have."""
        return 0 if self._parent is None else 1 + self._parent._unmade()


def _drop(number: int, lists: list[list[int]]) -> None:
    for dropped in lists:
        dropped.append(number)
