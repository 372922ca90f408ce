"""The forms in which a solver may be shown a program, and the way back from its answer."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from flockopt._result import Status
from flockopt.lmi._exact.accuracy import NEAR_ZERO, cone_sizes
from flockopt.lmi._exact.goal import NEARLY, Answer, Goal
from flockopt.lmi._exact.program import Program, Units
from flockopt_core.support.arrays import Floats

_ZOOM = 1e-3  # Magnifying the surroundings of a solution gains about these digits.
_LARGEST_SLACK = 100.0  # A cone with a huge slack must not set the scale of a recentred program.
_LEAST_MARGIN = 1e-4  # By this share of `tol` at least, inequalities are tightened.


class View(Enum):
    """All but the first are in balanced units."""

    AS_GIVEN = "as given"
    BALANCED = "balanced"
    RECENTRED = "recentred"  # With the best point so far as the origin, if there is one.
    MAGNIFIED = "magnified"  # The close surroundings of that point.
    NO_LOOSE_BOUNDS = "without its loose bounds"  # Those that were taken for none.
    FAR = "far out"  # For a solution at those bounds, or at the end of a long chain.
    NO_CONSTANTS = "without its constants"  # It has the same rays, and nothing to distract.
    NO_OBJECTIVE = "without its objective"  # It has the same certificates of infeasibility.

    def can_show(self, claim: Status) -> bool:
        """Whether such a claim about the view is one about the program."""
        if self == View.NO_CONSTANTS:
            return claim == Status.UNBOUNDED
        return claim == Status.INFEASIBLE or self != View.NO_OBJECTIVE

    def can_improve(self, best: Answer | None, program: Program, goal: Goal) -> bool:
        if best is None:
            return self in (View.AS_GIVEN, View.BALANCED, View.RECENTRED)
        if self == View.NO_LOOSE_BOUNDS and not program.units.loose.any():
            return False
        if self == View.MAGNIFIED:
            return _is_a_point(best)
        if self not in (View.FAR, View.NO_CONSTANTS, View.NO_OBJECTIVE):
            return True
        # These are for when not even the kind of answer is known.
        if best.accuracy is None:
            return self.can_show(best.claim) or not goal.accepts(best)
        if self == View.NO_OBJECTIVE and best.accuracy.strict_primal > goal.tol:
            return True
        return best.error > NEARLY


class Seen(NamedTuple):
    program: Program
    goal: Goal
    back: Callable[[Answer], Answer]


def seen(view: View, program: Program, goal: Goal, best: Answer | None, *, tightened: bool) -> Seen:
    """If `tightened`, and the best point is just outside the inequalities, they are moved in."""
    if view == View.AS_GIVEN:
        return Seen(program.swept(), goal, lambda answer: answer)
    if view in (View.NO_LOOSE_BOUNDS, View.NO_OBJECTIVE):
        # What is proven without those bounds holds with them too, and is far easier to find.
        loose = program.units.loose & (program.rows == 1).repeat(program.rows)
        A, b = program.A.take(~loose[program.A.row]), np.where(loose, 1.0, program.b)
        relaxed = replace(program, A=A, b=b)
        if view == View.NO_OBJECTIVE:
            relaxed = relaxed.without_objective()
        inner = seen(View.BALANCED, relaxed, goal, None, tightened=False)
        return inner._replace(back=lambda it: inner.back(it._replace(z=it.z * ~loose)))
    if view == View.NO_CONSTANTS:
        program = replace(program, b=np.zeros(len(program.b)))
    units = program.balanced(far=True) if view == View.FAR else program.units
    program = program.swept()
    if goal.atol is None:
        least_terms = min(1.0, units.of_objective * units.least_length)
        goal = goal._replace(atol=NEAR_ZERO * goal.tol * least_terms)
    if view not in (View.RECENTRED, View.MAGNIFIED) or best is None or not _is_a_point(best):
        return _in_units(program, goal, np.zeros(program.width), units)

    origin, (by_row, of_variables, of_objective, *_) = best.x, units
    zoom = units.length(origin) * (_ZOOM if view == View.MAGNIFIED else 1.0)
    slacks = program.largest(abs(by_row * program.slack(origin)))
    row_zooms = np.maximum(zoom, slacks / _LARGEST_SLACK).repeat(program.rows)
    if tightened and best.accuracy is not None and not best.inside:
        share = max(3 * best.accuracy.primal, _LEAST_MARGIN * goal.tol)
        sizes = cone_sizes(program, origin).repeat(program.rows) / by_row
        program = replace(program, b=program.b - share * sizes * program.identities)
    units = units._replace(
        by_row=by_row / row_zooms,
        of_variables=zoom * of_variables,
        of_objective=zoom * of_objective,
    )
    return _in_units(program, goal, origin, units)


def _is_a_point(answer: Answer) -> bool:
    """Whether it is near enough to feasible to be a new origin."""
    return answer.accuracy is not None and answer.accuracy.primal < 1


def _in_units(program: Program, goal: Goal, origin: Floats, units: Units) -> Seen:
    def back(answer: Answer) -> Answer:
        move = units.of_variables * answer.x
        x = move if answer.claim == Status.UNBOUNDED else origin + move
        z = units.of_objective * units.by_row * answer.z
        return Answer(answer.claim, x, z, answer.s / units.by_row)

    atol = goal.atol and goal.atol / units.of_objective
    return Seen(program.in_units(origin, units), goal._replace(atol=atol), back)
