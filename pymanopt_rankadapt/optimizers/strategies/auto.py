"""The default strategy."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import numpy as np

from ...problem.normal import Spectrum
from ...problem.objective import Evaluation
from ..moves import Jump, Moves, Solve, Strategy
from ..result import Event, Status
from ..run import Run
from ..steps import normal_step

P = dict(damp=0.1, theta=1.0, c=1.0, w=2, gap=1.08, steps=30, explained=3.0, tol=0.05, look=4, dbg=0)


@dataclass(frozen=True)
class Auto(Strategy):
    def _moves(self, run: Run) -> Moves[Status]:
        return _Search(run).moves()


class _Search:
    def __init__(self, run):
        self.run = run
        self.damping = 0.0
        self.level = 0.0
        self.residual = None
        self.window = 8
        self.leaving = 1.0
        self.decay = 0.1
        self.costs = []
        self.step = run.step
        self.taken = 0

    def expected(self, at):
        if self.residual and not self.run.penalty:
            return self.level * at.residual / self.residual
        return self.level

    def set_level(self, level):
        self.level, self.residual = level, self.run.current.residual

    def leavers(self, at):
        s = at.point.s
        wants = s * self.leaving < self.run.step * at.core.diagonal()
        wants[: self.run.constraint.min_rank] = False
        return wants

    def has_stalled(self, at, slope, step):
        g, w = at.gradient_norm, P["w"]
        if g <= 0.02 * slope:
            return True
        gain = step * slope**2 / 2
        if g > P["theta"] * slope or len(self.costs) <= w or gain < self.run.rounding(at) and at.residual is None:
            return False
        return P["c"] * (self.costs[-1 - w] - self.costs[-1]) < gain

    def until(self, at):
        run = self.run
        if self.fresh:
            self.fresh = False
            if not self.costs:
                self.costs.append(at.cost)
            return at.gradient_norm == 0
        self.costs.append(at.cost)
        if at.gradient_norm <= 0.7 * run.threshold or self.leavers(at).any():
            return True
        return (run.spare or self.damping) and self.has_stalled(at, self.expected(at), self.step)

    def moves(self):
        run = self.run
        if (yield from self.look()) is False and run.is_stationary():
            return Status.STALLED
        while True:
            self.fresh = True
            if run.current.rank or run.current.rest:
                yield Solve(self.until, P["steps"], self.damping)
            else:
                run.stalled = True
            if (yield from self.drop()):
                continue
            if run.is_stationary():
                return Status.STALLED
            at = run.current
            if run.stalled and self.damping:
                self.set_damping(0.0)
                continue
            if self.residual and not run.penalty and at.residual < self.residual / 3:
                self.set_level(self.expected(at))
                if self.damping and self.level < P["explained"]*self.damping:
                    self.relax()
                    continue
                if not (run.stalled or self.has_stalled(at.damped(self.damping), self.level, self.step)):
                    continue
            grew = yield from self.look()
            if not grew and run.stalled:
                return Status.STALLED

    def set_damping(self, damping):
        self.damping = damping
        self.costs = []

    def relax(self):
        self.set_damping(self.damping * self.decay * (self.decay > 1e-3))
        self.decay *= self.decay

    def drop(self):
        run = self.run
        seen = run.current.damped(self.damping)
        wants = self.leavers(seen)
        if not wants.any():
            return False
        cut = run.evaluate(run.feasible(seen.point.select(~wants)))
        if cut.damped(self.damping).cost <= seen.cost + run.rounding(seen):
            yield Jump(cut)
            self.leaving = 1.0
            self.costs = []
        else:
            self.leaving *= 2
        return True

    def look(self):
        run = self.run
        at = run.current
        seen = at.damped(self.damping)
        g = seen.gradient_norm
        if not run.spare:
            if self.damping and self.has_stalled(seen, self.expected(at), self.step):
                self.relax()
                self.set_level(self.damping*3)
            return False
        while True:
            count = min(self.window, run.spare)
            top = run.spectrum(count, P["tol"], max_steps=P["look"], extra=3)
            if g <= run.threshold:
                top = run.decisive_spectrum() if run.penalty else top
            e = top.excess
            size, clear = self.block(top, count)
            if P["dbg"]: print(run.monitor.iteration, 'r',at.rank,'g/s %.3g'%(g/e[0]),'d/s %.3g'%(self.damping/e[0]),size,clear,'%.3g'%e[0],np.round(e/e[0],2)[:12], 'res', at.residual, at.point.s[-3:])
            if clear or count == run.spare or at.rank or self.window > 40:
                break
            self.window *= 3
        self.window = 2 if clear else self.window
        self.set_level(top.top)
        if not top.top > 0:
            return False
        if not (run.stalled or self.has_stalled(seen, top.top, math.inf)):
            return False
        if top.top < P["explained"] * self.damping:
            self.relax()
            return False
        damping = P["damp"] * e[size - 1] * (not run.constraint.codimension and not run.penalty)
        d = top.descent(size)
        step = run.step
        raised = normal_step(run, at, d._replace(s=d.s - damping), damping)
        if raised is None:
            return False
        self.step = run.step
        if not (run.stalled or self.has_stalled(seen, top.top, self.step)):
            run.step = step
            return False
        self.decay = 0.1
        self.set_damping(damping)
        yield Jump(raised)
        self.set_level(max(e[min(size, len(e) - 1)], 0.01*e[size-1]))
        return True

    def block(self, top, count):
        e = top.excess
        if self.run.penalty:
            return max(1, int(np.sum(e[:count] > 0.3 * e[0]))), False
        ratios = e[:-1] / np.maximum(e[1:], 1e-300)
        ratios = np.where(e[:-1] > 0.3 * e[0], ratios, 0)[:count]
        if len(ratios) and ratios.max() > P["gap"]:
            return int(np.argmax(ratios)) + 1, True
        return max(1, min(count // 2, self.run.current.rank // 3)), False
