"""The root's side of the proximal method of multipliers (Rockafellar, 1976).

With the agents held near their centres, the dual function is concave with a continuous gradient,
the imbalance. The root climbs it by Newton steps with a line search. When the balance holds, the
centres move to the answers and the stiffness falls. A like hold on the price keeps it finite when
the demand cannot be met. An upper limit is an equality with a slack, which the root keeps.

The search measures each resource in its volume, and a price by what that is worth, in `money`.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from flockopt._input.checks import Flags
from flockopt._result import Status
from flockopt._stored import Record
from flockopt.allocation._line_search import Search
from flockopt.allocation._questions import Phase, Question, Sums, Survey
from flockopt_core.allocation import RUNGS, Total
from flockopt_core.arrays import Floats

_COLD, _WARM, _SOFTEST = 0.1, 1e-3, 1e-12  # Stiffnesses.
_SOFTER = 0.1  # The factor on them at each new centre.
_HARDER = 0.2  # What each Newton step at the last centre takes off its power, down to a half.
_BALANCED = 0.05  # The Newton decrement that is let stand, as a share of the move from the centres.
_HOLD, _LOOSER, _LOOSEST = 1e-7, 0.1, 1e-11  # The imbalance that a unit of offset excuses.
_TRUST, _REACH = 4.0, 100.0  # In stiffnesses: the longest first trial, and the first ladder.
_MOST_STEPS, _MOST_CENTRES, _MOST_SWEEPS = 50, 40, 1000  # The first is at one centre.
_STALE = 1e3  # Data that has changed in scale by this factor is surveyed again.
_CANCELLED = 100.0  # The most that a volume exceeds the demand.
_DUST = 1e-12  # A demand this far below the boxes is what rounding has left of zero.
_NEGLIGIBLE = 1e-6  # Of the money or of a volume: the least that an error is compared with.
_RUNAWAY, _LONG_RUN = 1e9, 8  # A turnover of so much money after so many centres has no limit,
_ABSURD = 1e30  # and so has this much at any time.
_RIDGE, _ROUNDING = 1e-3, 1e-14

_identity = cache(np.eye)

FAILURES = {
    Status.INFEASIBLE: "The demand cannot be met within the bounds.",
    Status.DIVERGED: "The cost keeps falling as the shares grow, or it overflows; add bounds.",
    Status.PRECISION_LIMIT: (
        "The residual has stopped falling. Raise tol, and check that the costs have no kinks."
    ),
    Status.ITERATION_LIMIT: "The search does not settle; check that the costs are convex.",
}


class Root(NamedTuple):
    """What the root knows between sweeps."""

    question: Question  # To go down next, or the last if there is a verdict.
    slack: Floats  # The centre of what is left of each limit.
    search: Search | None = None
    hold: float = _HOLD
    steps: int = 0  # Newton steps at this centre,
    centres: int = 0
    sweeps: int = 0  # and sweeps on this data.
    surveys: int = 0
    infeasible: bool = False  # Whether that has been proven.
    verdict: int | None = None  # A `Status`.
    residual: float = math.inf

    def renewed(self) -> "Root":
        """A start for new data, from the present prices unless they have run away."""
        asked, failed = self.question, self.verdict not in (None, Status.CONVERGED)
        if asked.phase == Phase.SURVEY or self.infeasible or failed:
            return cold(len(asked.price))
        asked = asked._replace(phase=Phase.RENEW, stiffness=_WARM)
        return Root(asked, self.slack).centred(asked.prices)

    def surveying_again(self) -> "Root":
        return Root(self.question._replace(phase=Phase.SURVEY), self.slack, surveys=1)

    def centred(self, price: Floats) -> "Root":
        """At a new centre. With one resource there is only one line, so its search can begin."""
        asked, zeros, search = self.question, np.zeros(len(price)), None
        if len(price) == 1:
            search = Search(zeros, _identity(1)[0], 0.0, min(_REACH * asked.stiffness, 1.0))
        asked = Question(*asked[:4], price, zeros, zeros)
        asked = _trial(asked, search) if search else asked
        return Root(asked, self.slack, search, self.hold, 0, *self[5:])

    def record(self) -> Record:
        verdict = None if self.verdict is None else int(self.verdict)
        known = {"question": self.question.numbers, "search": self.search and tuple(self.search)}
        return self._asdict() | known | {"verdict": verdict}

    @classmethod
    def restored(cls, question: Floats, search: Any, **rest: Any) -> "Root":
        return cls(Question.of(question), search=search and Search(*search), **rest)


def cold(r: int) -> Root:
    return Root(Question.survey(r), np.zeros(r))


def _trial(asked: Question, search: Search) -> Question:
    unit = asked.money / asked.volume
    return Question(*asked[:5], search.trial * unit, search.direction * (search.span * unit))


class _Outcome(NamedTuple):
    """A sweep's sums with the slack's, and in volumes and money what the root makes of them."""

    sums: Sums
    slack: Floats
    imbalance: Floats
    offset: Floats
    used: Floats  # The gross supply and demand,
    sizes: Floats  # and what the imbalance is compared with.
    gradient: Floats  # Of the dual function, with the hold on the price.
    curvature: Floats

    @classmethod
    def of(cls, root: Root, sums: Sums, limits: Flags) -> "_Outcome":
        asked, slack = root.question, root.slack
        if any(limits.tolist()):
            sums, slack = _with_slack(sums, asked, slack, limits)
        volume, unit = asked.volume, asked.money / asked.volume
        imbalance, offset = sums.imbalance / volume, asked.offset / unit
        used = (sums.gross + abs(sums.demand)) / volume
        curvature = sums.slope * (unit / volume[:, None])
        curvature += root.hold * _identity(len(volume))
        sizes, gradient = np.maximum(used, _NEGLIGIBLE), imbalance - root.hold * offset
        return cls(sums, slack, imbalance, offset, used, sizes, gradient, curvature)


def decide(root: Root, numbers: Floats, limits: Flags, tol: float) -> Root:
    """The next question, or a verdict. `limits` says which resources are upper limits."""
    asked, r = root.question, len(limits)
    if asked.phase == Phase.SURVEY:
        earlier = asked.volume if root.surveys else None
        return _surveyed(Survey.of(numbers, r), limits, earlier)._replace(surveys=root.surveys + 1)
    sums = Sums.of(numbers, r)
    if asked.phase == Phase.RENEW and _is_stale(asked, sums):
        return cold(r)
    now = _Outcome.of(root, sums, limits)
    root = root._replace(sweeps=root.sweeps + 1, residual=_residual(now, asked.money))
    return _ended(root, now, tol) or _climbed(root, now, tol) or _recentred(root, now)


def _residual(now: _Outcome, money: float) -> float:
    """The worse of the imbalance and the duality gap."""
    gap, turnover = now.sums.totals[:2]
    at_stake = min(max(turnover, _NEGLIGIBLE * money), _STALE * money)
    return max(*(abs(now.imbalance) / now.sizes).tolist(), gap / at_stake)


def _ended(root: Root, now: _Outcome, tol: float) -> Root | None:
    """A verdict or a fresh start, if either is due."""
    (gap, turnover), asked = now.sums.totals[:2], root.question
    if not turnover < (_RUNAWAY if root.centres >= _LONG_RUN else _ABSURD) * asked.money:
        return root._replace(verdict=Status.DIVERGED)
    if root.residual <= tol or root.centres >= _MOST_CENTRES or root.sweeps >= _MOST_SWEEPS:
        plainly = abs(now.imbalance).max() <= tol * now.used.max() and gap <= tol * turnover
        if root.surveys < 2 and not plainly:  # The scales may be to blame, or may flatter.
            return root.surveying_again()
        failure = Status.INFEASIBLE if root.infeasible else Status.PRECISION_LIMIT
        return root._replace(
            slack=now.slack, verdict=Status.CONVERGED if root.residual <= tol else failure
        )
    if not (proof := _proof_of_infeasibility(now, asked.money, tol)):
        return None
    most = math.sqrt((now.imbalance @ now.imbalance) * (now.offset @ now.offset))
    if proof >= (1 - tol) * most or root.hold <= _LOOSEST:  # No imbalance is then smaller.
        return root._replace(verdict=Status.INFEASIBLE)
    if root.infeasible:
        return None
    # What is left is to find the least imbalance, which is easier under a firm hold.
    asked = asked._replace(phase=Phase.RECENTRE, stiffness=_COLD)
    return Root(asked, now.slack, hold=1.0, surveys=2, infeasible=True).centred(asked.price)


def _climbed(root: Root, now: _Outcome, tol: float) -> Root | None:
    """The next trial up the dual function, or None once the balance holds well enough."""
    asked, search, steps, gradient = root.question, root.search, root.steps, now.gradient
    step, error = _solved(now.curvature, gradient), max((abs(gradient) / now.sizes).tolist())
    # The decrement alone can be small because a variable is free that has little room left.
    far = gradient.dot(step) > _BALANCED * now.sums.totals[Total.MOVE] / asked.money
    if (
        not (far or error**2 > _BALANCED * asked.stiffness)
        or error <= tol / 10
        or steps >= _MOST_STEPS
    ):
        return None
    if search is not None:
        held = root.hold * search.span * float(search.direction @ search.direction) * RUNGS
        falls = now.sums.ladder / (asked.money * search.span) + held
        search = search.after(gradient, now.curvature, falls)
    if search is None:
        search = Search.along(now.offset, step, gradient, _TRUST * asked.stiffness)
        steps += 1
    trial = _trial(Question(Phase.TRIAL, *asked[1:]), search)
    return Root(trial, root.slack, search, root.hold, steps, *root[5:])


def _recentred(root: Root, now: _Outcome) -> Root:
    """Move the centres, and weaken whichever hold is in the way."""
    asked, (_, turnover, move) = root.question, now.sums.totals[:3]
    money, stiffness, hold, price = asked.money, asked.stiffness, root.hold, asked.prices
    if hold * now.offset.dot(now.offset) > move / money:
        hold = max(hold * _LOOSER, _LOOSEST)
    else:  # If the same variables stay free, this is the price at which they no longer drift.
        guess = _solved(now.curvature, now.gradient * _SOFTER - now.sums.drift / asked.volume)
        price += guess * (money / asked.volume * stiffness / max(*abs(guess).tolist(), stiffness))
        stiffness = max(stiffness * _SOFTER ** max(1 - _HARDER * root.steps, 0.5), _SOFTEST)
    if not root.centres and 0 < turnover < _NEGLIGIBLE * money:
        # A volume is far too large, or else the survey was near the pole of a logarithm.
        if root.surveys < 2 and now.used.min() < _NEGLIGIBLE:
            return root.surveying_again()
        money = turnover
    asked = Question(Phase.RECENTRE, money, stiffness, *asked[3:])
    return Root(asked, now.slack, None, hold, 0, root.centres + 1, *root[6:]).centred(price)


def _surveyed(survey: Survey, limits: Flags, earlier: Floats | None) -> Root:
    """Choose the scales and the first price. `earlier` are the volumes of a first attempt."""
    gross, demand, asked_for, room, worth, give, pull, gram = survey
    r, weight = len(limits), np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
    # A limit may stand for none, which shows once shares have been found.
    loose = limits & (demand > 0) & (gross > 0) & (earlier is not None)
    wanted = np.where(limits & (room > 0), np.minimum(asked_for, room), asked_for)
    least = np.maximum(gross, wanted * ~loose)
    # Supplies may cancel, which the boxes show. But they too may stand for none.
    within = np.minimum(np.maximum(room / 2, least), _CANCELLED * least)
    volume = np.where(least > _DUST * room, within, room / 2)
    if earlier is not None:
        volume = np.where(limits & (volume > 0) | (volume > _DUST * earlier), volume, earlier)
    volume = np.where(volume > 0, volume, 1.0)
    unit, scale = worth / weight + volume / np.where(give > 0, give, np.inf), np.sqrt(weight)
    price = _solved(gram / scale / scale[:, None] + _RIDGE * _identity(r), pull / scale) / scale
    money = min(filter(None, (unit * volume).tolist()), default=1.0)
    asked = Question(Phase.RECENTRE, money, _COLD, volume, *[price] * 3)
    slack = np.maximum(demand - gross, 0.0) * limits
    return Root(asked, slack).centred(np.where(limits & (price > 0), 0.0, price))


def _is_stale(asked: Question, sums: Sums) -> bool:
    changes = sums.totals[Total.TURNOVER] / asked.money, float((sums.gross / asked.volume).max())
    return not 1 / _STALE < min(changes) <= max(changes) < _STALE


def _proof_of_infeasibility(now: _Outcome, money: float, tol: float) -> float:
    """By how much the demand is worth more than any supply, at the offset for a price; or 0."""
    headroom, unlimited = now.sums.totals[Total.HEADROOM :]
    if (proof := float(now.offset.dot(now.imbalance)) - headroom / money) <= 0:
        return 0.0
    bounded = unlimited / money * max(*abs(now.imbalance).tolist(), 1.0) <= _NEGLIGIBLE * proof
    return proof if bounded and proof > tol * (abs(now.offset) @ now.sizes) else 0.0


def _with_slack(sums: Sums, asked: Question, centre: Floats, limits: Flags) -> tuple[Sums, Floats]:
    """The root answers like an agent whose variables cost nothing, and are at least zero."""
    _, money, stiffness, volume, price, offset, direction = asked
    give = limits * np.maximum(volume, centre) ** 2 / (stiffness * money)
    wish = centre + give * price + give * offset
    slack, prices = np.maximum(wish, 0.0), asked.prices * limits
    free, moved = slack > 0, slack - centre
    own = [0.0] * Total.SCALARS
    own[Total.GAP] = float(abs(prices) @ ((free | (prices > 0)) * volume))
    own[Total.MOVE] = float(moved[limits] @ (moved[limits] / give[limits]))
    own[Total.HEADROOM] = float(np.maximum(-offset, 0.0) @ slack)
    own[Total.OPEN] = float(np.maximum(offset * limits, 0.0) @ volume)
    ladder = (np.maximum(wish + RUNGS[:, None] * (give * direction), 0.0) - slack) @ direction
    return sums._replace(
        totals=[a + b for a, b in zip(sums.totals, own, strict=True)],
        ladder=sums.ladder + ladder,
        imbalance=sums.imbalance - slack,
        drift=sums.drift + moved * free,
        slope=sums.slope + np.diag(give * free),
    ), slack


def _solved(matrix: Floats, vector: Floats) -> Floats:
    """For a positive definite matrix, which rounding may have spoiled."""
    if len(vector) == 1:
        return vector / matrix[0]
    _, solution, failed = lapack.dposv(matrix + np.diag(_ROUNDING * matrix.diagonal()), vector)
    return vector / matrix.diagonal() if failed else solution
