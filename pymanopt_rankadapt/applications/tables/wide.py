"""The search for large and sparse matrices: a nuclear norm, judged on held-out cells.

Every fit is rough and starts from a neighbour. Only the winner is solved tightly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..completion.cells import Cells
from .choices import Choices
from .fitter import Fit, Fitter
from .outcome import Outcome, Spread
from .spectra import has_tastes
from .spread import by_row_and_column, dispersion
from .validation import Path, Split, excess, simplest

# The ratio of neighbouring penalties on the path, and of neighbouring rank bounds.
_RATIO = 0.7
# The least penalty, as a share of the greatest.
_LEAST_PENALTY = 1e-6
# The path ends at a step that gains under this share, once one has gained over half it.
_LEVEL = 0.01
# The pattern's weight as features: the first tried, and the ratio of the others.
_PATTERN_WEIGHT, _PATTERN_RATIO = 0.6, 1.7
# Steps of the path for which two forms run side by side, at least.
_RACE = 3
# Standard errors by which one fit is clearly better than another.
_CLEAR = 2.0
# A lower rank may cost this share of what it may in a table, where seeds play no part.
_SLACK = 0.25
# Gaps among components this many times below the largest do not count.
_BELOW_GAP = 20
# Random cells on which the final fit is compared with the validated one.
_WITNESSES = 10_000


class Candidate(NamedTuple):
    """A fit to the training part, with the settings that would repeat it."""

    fit: Fit
    fitter: Fitter
    max_rank: int
    penalty: float
    losses: Array
    """The weighted squared errors on the held-out part."""
    loss: float
    error: float

    @property
    def rank(self) -> int:
        return self.fit.factors.rank


class _PenaltyPath:
    """Lowers the penalty, and so raises the rank, for as long as that helps."""

    def __init__(self, start: Candidate) -> None:
        self.best = self.last = start
        self._steps = [start.loss]
        self.is_over, self._gain = not start.loss, 0.0

    def advance(self, new: Candidate) -> None:
        best, last = self.best, self.last
        # The first steps may gain little too, but only because they fit little.
        gain = 1 - new.loss / last.loss
        is_level = gain < min(_LEVEL, self._gain / 2) and self._gain > _LEVEL / 2
        is_worse = new.loss > (1 + _LEVEL / 10) * best.loss and (
            excess(new.losses, best.losses) > 1 or last.loss > best.loss
        )
        is_worse &= new.rank > 0
        is_last = new.penalty < _LEAST_PENALTY * new.fitter.max_penalty or not new.loss
        self.best, self.last = min(best, new, key=lambda x: x.loss), new
        self.is_over, self._gain = is_level or is_worse or is_last, gain
        self._steps.append(new.loss)

    def vertex(self) -> float | None:
        """The best penalty by a parabola, which noise moves less than a choice."""
        middle = min(int(np.argmin(self._steps)), len(self._steps) - 2)
        if middle < 2:
            return None
        before, at, after = self._steps[middle - 1 : middle + 2]
        if (bend := before + after - 2 * at) <= 0:
            return None
        steps = middle + min((before - after) / bend / 2, 2) - (len(self._steps) - 1)
        return self.last.penalty * _RATIO**steps


class WideSearch:
    """Chooses the rank, the penalty and the pattern's weight for standardized data."""

    def __init__(
        self,
        data: Cells,
        split: Split,
        fitter: Fitter,
        choices: Choices,
        path: Path,
        bounds: Array,
        start: Fit | None,
        is_settled: bool = False,
    ) -> None:
        """``bounds`` clip each column. ``start`` is a fit by least squares, and if it
        ``is_settled``, the data hold nothing else to find.
        """
        self._data, self._split, self._path = data, split, path
        self._choices, self._bounds = choices, bounds
        self._highest = choices.rank_bound(data.shape)
        self._kept: dict[int, Candidate] = {}
        self.best = self._search(fitter, start, is_settled)

    def outcome(self) -> Outcome:
        """Fit the best setting to all the data, if that stays near what was judged."""
        best, choices = self.best, self._choices
        whole = best.fitter.on(self._data)
        fit = whole.empty()
        if best.max_rank:
            options = whole.accuracy(best.penalty, is_rough=False)
            fit, _ = whole.fit(best.max_rank, best.penalty, best.fit, **options)
        # More data move a sound fit by less than its error. A given penalty must hold.
        if choices.penalty is None and self._distance(fit, best.fit) > best.loss > 0:
            fit = best.fit
        method = "pattern" if best.fitter.form.pattern_weight else "nuclear"
        return Outcome(fit.factors, method, best.penalty, best.error, self._spread())

    def _spread(self) -> Spread:
        split, best, loss = self._split, self.best, self._split.loss
        if loss and not loss.is_plain:
            return dispersion(split, best.fit.factors)
        return by_row_and_column(
            split, best.fit.factors, best.losses, self._data.counts()
        )

    def _distance(self, a: Fit, b: Fit) -> float:
        """The mean square difference, over rows and columns drawn by their counts."""
        rng, data = np.random.default_rng(self._choices.seed), self._data
        cells = [rng.choice(len(x), _WITNESSES, p=x / data.size) for x in data.counts()]
        return float(
            np.mean((self._predict(a, *cells) - self._predict(b, *cells)) ** 2)
        )

    def _search(self, fitter: Fitter, start: Fit | None, is_settled: bool) -> Candidate:
        fixed, penalty = self._choices.rank, self._choices.penalty
        empty = self._empty(fitter)
        if not self._highest or not fitter.max_penalty:
            return empty
        if penalty:
            return self._attempt(empty, self._highest, penalty)
        if not len(empty.losses):
            return self._attempt(empty, self._highest, 0.0) if fixed else empty
        if penalty == 0:
            rank = fixed or (start and start.factors.rank) or 1
            new = self._attempt(empty._replace(fit=start or empty.fit), rank, 0.0)
            return new if fixed else simplest([empty, new])._replace(penalty=0.0)
        if start and not fixed and self._around(empty, start) and is_settled:
            return simplest(list(self._kept.values()))
        best = self._race(empty)
        if best.fitter.form.pattern_weight:
            best = self._weigh_pattern(best)
            # Tastes have no last component. A cut that seems free here costs later.
            least = min(self._kept.values(), key=lambda x: x.loss)
            if not fixed and excess(best.losses, least.losses) < _CLEAR:
                return best
        if best.rank and not fixed:
            self._refine(best if start else self._cut_at_gap(best))
        if not fixed:
            return simplest(list(self._kept.values()), _SLACK)
        if self._highest not in self._kept:
            self._attempt(empty, self._highest, _LEAST_PENALTY * fitter.max_penalty)
        return self._kept[max(self._kept)]

    def _around(self, empty: Candidate, start: Fit) -> bool:
        """Search near a least-squares fit, if it predicts. Return whether it does."""
        rank, s = start.factors.rank, start.point.s
        noise = float(np.mean(self._losses(start)))
        if not (rank and noise < empty.loss):
            return False
        # If the factors were normal, this would be the best penalty.
        guess = noise * sum(self._data.shape) / 2 / float(np.median(s))
        guess = min(guess, _RATIO * empty.penalty)
        best = self._attempt(empty._replace(fit=start), rank, guess)
        best = self._walk(best, lambda r, p: (r - 1, p))
        best = self._tune_penalty(best, _RATIO**2)
        best = self._walk(best, lambda r, p: (r + 1, p))
        if any(best.fitter.form.sides):  # offsets that are not there only fit noise
            plain = best._replace(fitter=best.fitter.without_offsets())
            self._attempt(plain, max(best.rank, 1), best.penalty)
        return True

    def _race(self, empty: Candidate) -> Candidate:
        """Follow the path with the pattern and without, until one is clearly behind."""
        paths = [_PenaltyPath(empty)]
        if all(empty.fitter.form.sides) and has_tastes(self._data):
            fitter = empty.fitter.with_pattern(_PATTERN_WEIGHT)
            start = empty._replace(
                fit=fitter.empty(), fitter=fitter, penalty=fitter.max_penalty
            )
            paths.append(_PenaltyPath(start))
        while running := [path for path in paths if not path.is_over]:
            # The two start from different penalties, so keep them at a like rank.
            path = min(running, key=lambda x: x.last.rank)
            path.advance(
                self._attempt(path.last, self._highest, _RATIO * path.last.penalty)
            )
            ahead = min(paths, key=lambda x: x.best.loss)
            behind = max(paths, key=lambda x: x.best.loss)
            gap = excess(behind.best.losses, ahead.best.losses)
            if behind.last.rank >= max(ahead.best.rank, _RACE) and gap > _CLEAR:
                behind.is_over = True
        ahead = min(paths, key=lambda x: x.best.loss)
        if (penalty := ahead.vertex()) is None:
            return ahead.best
        new = self._attempt(ahead.best, self._highest, penalty)
        return ahead.best if excess(new.losses, ahead.best.losses) > _CLEAR else new

    def _weigh_pattern(self, best: Candidate) -> Candidate:
        for ratio in _PATTERN_RATIO, 1 / _PATTERN_RATIO:
            fitter = best.fitter.with_pattern(ratio * best.fitter.form.pattern_weight)
            # Longer features fit the same with a smaller Z.
            penalty = best.penalty * math.sqrt(
                fitter.max_penalty / best.fitter.max_penalty
            )
            new = self._attempt(
                best._replace(fitter=fitter), max(best.rank, 1), penalty
            )
            if excess(new.losses, best.losses) < -_CLEAR:
                return new
        return best

    def _cut_at_gap(self, best: Candidate) -> Candidate:
        """Components below a wide gap may only make up for the others' shrinkage."""
        s = best.fit.point.s
        ratios = (s[1:] + s[0] / _BELOW_GAP) / (s[:-1] + s[0] / _BELOW_GAP)
        if ratios.min(initial=1) > _RATIO**2:
            return best
        cut = self._attempt(best, int(np.argmin(ratios)) + 1, _RATIO * best.penalty)
        return min(best, self._tune_penalty(cut, _RATIO), key=lambda x: x.loss)

    def _refine(self, best: Candidate) -> None:
        """Search below the path's best. A lower rank often needs less shrinkage."""
        while True:
            lower = self._walk(best, lambda r, p: (min(round(_RATIO * r), r - 1), p))
            if lower is best:
                break
            best = self._tune_penalty(lower, _RATIO)
        for step in (-1, 1) if best.max_rank < self._highest else ():
            best = self._walk(best, lambda r, p, step=step: (r + step, p))  # type: ignore[misc]

    def _tune_penalty(self, best: Candidate, ratio: float) -> Candidate:
        lower = self._walk(best, lambda r, p: (r, ratio * p))
        return self._walk(best, lambda r, p: (r, p / ratio)) if lower is best else lower

    def _walk(
        self, best: Candidate, change: Callable[[int, float], tuple[int, float]]
    ) -> Candidate:
        """Repeat a change of rank and penalty for as long as it gains."""
        top = best.fitter.max_penalty
        while True:
            rank, penalty = change(best.rank, best.penalty)
            if not (0 < rank <= self._highest and _LEAST_PENALTY * top < penalty < top):
                return best
            new = self._attempt(best, rank, penalty)
            # A lower rank is itself a gain.
            margin = 0 if new.rank < best.rank else _LEVEL / 10
            if new.loss >= (1 - margin) * best.loss:
                return best
            best = new

    def _empty(self, fitter: Fitter) -> Candidate:
        return self._add(fitter, fitter.empty(), 0, fitter.max_penalty)

    def _attempt(self, near: Candidate, max_rank: int, penalty: float) -> Candidate:
        options = near.fitter.accuracy(penalty, is_rough=True)
        fit, _ = near.fitter.fit(max_rank, penalty, near.fit, **options)
        return self._add(near.fitter, fit, max_rank, penalty)

    def _predict(self, fit: Fit, rows: Array, cols: Array) -> Array:
        return np.clip(fit.factors.predict(rows, cols), *self._bounds[:, cols])

    def _losses(self, fit: Fit) -> Array:
        return self._split.losses(self._predict(fit, *self._split.cells))

    def _add(
        self, fitter: Fitter, fit: Fit, max_rank: int, penalty: float
    ) -> Candidate:
        losses = self._losses(fit)
        loss = float(losses.mean()) if len(losses) else math.nan
        error = self._split.error(losses)
        new = Candidate(fit, fitter, max_rank, penalty, losses, loss, error)
        self._path.add(penalty, new.rank, error)
        # Fits are large. One that a fit of its own rank beats is never chosen.
        if new.rank not in self._kept or loss < self._kept[new.rank].loss:
            self._kept[new.rank] = new
        return new
