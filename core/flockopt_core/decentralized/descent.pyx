"""A line-search method in sweeps: what the agents answer, and what the root concludes.

The steppers and `NewtonNode` both run these. They differ in how the answers reach the root. A
`problem` is the API's, of which this module reads only the `objective`.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs

from flockopt_core.costs.sums cimport FACTOR, GRADIENT, GRAM, MISFIT, VALUE, Order, Sums
from flockopt_core.decentralized.line_search cimport Line, toward
from flockopt_core.linalg.vectors cimport all_finite, max_difference, max_magnitude
from flockopt_core.problem.hessian cimport Hessian, if_well_conditioned
from flockopt_core.problem.model cimport TARGET, X, Model, regular_model
from flockopt_core.problem.objective cimport Objective
from flockopt_core.support.memory cimport data_of

# If a whole step leaves this share of the slope, the damping was too strong, and is scaled by this.
cdef double STILL_STEEP = 0.6, RELAXATION = 0.05
cdef double NOT_SHORTER = 0.8  # Than the last step, for a step outward to count.
# A loss that flattens out curves less along a step than at its start, so the first trial is longer
# by up to this share. That ends once a trial has turned the slope by this share of itself.
cdef double MOST_STRETCH = 0.75, OVERSTRETCHED = 0.25

# On a quadratic cost, a residual above this share of the tolerance is the rounding of a badly
# conditioned step. One more gradient then gives the digits of a central QR.
cdef double ROUGH = 1e-3

cdef enum:  # Counts of steps outward in a row:
    UNSETTLED = 5    # from so many on, a small residual is not believed;
    PROBE_EVERY = 3  # so often, it is worth asking whether the cost falls for ever;
    HOPELESS = 1000  # and by then a loss has flattened out beyond the range of a float.


@cython.final
cdef class Root:
    """What the root knows between sweeps. It is replaced, not changed, once others can see it."""

    cdef public object point      # To go down next.
    cdef public Line line         # The line search of which that is a trial.
    cdef public object searched   # The cost that the search began on, if that has been replaced.
    cdef public object curvature  # The method's own memory.
    cdef public object sample     # And what it keeps of a first fit on a sample, or None.
    cdef public double damping    # The factor on the curvature that is assumed where there is none.
    cdef public Model model       # At the last point that was accepted.
    cdef public bint accepted     # Whether that is the point of the last sweep.
    cdef public bint stuck        # Whether the last search found nothing better.
    cdef readonly bint overflowed  # Whether that is because the step left the range of a float.
    cdef Py_ssize_t steps_outward
    cdef double last_length

    def __init__(self, point, **fields):
        self.point, self.damping = np.ascontiguousarray(point, float), 1.0
        for name, value in fields.items():
            setattr(self, name, value)

    @property
    def outward(self):
        """How many long steps in a row have led outward, and the last one's length."""
        return self.steps_outward, self.last_length

    @outward.setter
    def outward(self, value):
        self.steps_outward, self.last_length = value

    cpdef Root copy(self):
        cdef Root root = Root.__new__(Root)
        root.point, root.line, root.searched = self.point, self.line, self.searched
        root.curvature, root.sample, root.damping = self.curvature, self.sample, self.damping
        root.model, root.accepted, root.stuck = self.model, self.accepted, self.stuck
        root.steps_outward, root.last_length = self.steps_outward, self.last_length
        return root


@cython.final
cdef class Answer:
    """The sums of some agents at one point.

    `searched` are those of `Root.searched`, since values of two costs cannot be compared, and
    `has_values` says whether that cost has any. `terms` is as for the API's `newton_model`.
    """

    cdef readonly Sums sums, searched
    cdef readonly bint has_values
    cdef readonly object terms

    def __cinit__(self, Sums sums, Sums searched, bint has_values, terms=None):
        self.sums, self.searched, self.has_values, self.terms = sums, searched, has_values, terms


@cython.final
cdef class ConvergenceTest:
    """The root's own estimate of its distance from the minimiser, at the end of each sweep."""

    cdef readonly double tol
    cdef readonly object start     # The magnitudes at the start.
    cdef readonly int patience     # Sweeps without progress, at the level of rounding, to give up.
    cdef readonly double best      # The residual when it last halved,
    cdef readonly Py_ssize_t idle  # and the sweeps since.
    cdef public double bar         # Below this and `tol`, the estimate is worth confirming.
    cdef public bint has_minimiser  # Whether that is certain.
    cdef public bint refines        # Whether a rough answer that passes gets one more sweep.
    # What it found of the last root:
    cdef Root judged
    cdef readonly double residual
    cdef readonly bint met, stalled, runs_away

    def __init__(self, tol, start, patience=4, best=INFINITY, idle=0, bar=INFINITY):
        self.tol, self.start, self.patience = tol, np.ascontiguousarray(start, float), patience
        self.best, self.idle, self.bar = best, idle, bar

    cpdef bint judge(self, Root root) except -1:
        """Whether it has found any of the three. Judging one root again changes nothing."""
        if root.model is None:
            return False
        if root is not self.judged:
            self.judged = root
            self.residual = root.model.worst_error(self.tol, <double*>data_of(self.start), False)
            is_rough = self.refines and self.best > self.tol and self.residual > ROUGH * self.tol
            if self.residual < self.best / 2:
                self.best, self.idle = self.residual, 0
            else:
                self.idle += 1
            self.stalled = root.steps_outward >= HOPELESS or (
                self.idle >= self.patience and (root.stuck or root.model.is_at_rounding())
            )
            self.met = root.accepted and root.steps_outward < UNSETTLED
            self.met &= self.residual <= min(self.bar, self.tol) and not is_rough
            self.runs_away = root.accepted and not self.has_minimiser
            self.runs_away &= root.steps_outward > 0 and root.steps_outward % PROBE_EVERY == 0
        return self.met or self.stalled or self.runs_away


cdef class Descent:
    """A method supplies the model that gives each step. Its state is all in the `Root`."""

    cpdef int order(self, problem, Root root) except -1:
        """How much of the curvature the next sweep is to bring."""
        raise NotImplementedError

    cpdef Model model(self, problem, Root root, Answer answer):
        """The model at an accepted point. It also sets the root's `curvature`."""
        raise NotImplementedError

    cdef double first_trial(
        self, Objective objective, Line line, Line last, Answer answer
    ) noexcept:
        return 1.0

    cpdef Answer answer(self, problem, Root root):
        """That of all the problem's agents, merged over the processes that hold them."""
        cdef Objective objective = problem.objective
        cdef Sums sums = objective.measure(root.point, <Order>self.order(problem, root))
        if root.searched is None:
            return Answer.__new__(Answer, sums, sums, objective.has_values)
        objective = problem.with_cost(root.searched).objective
        return Answer(sums, objective.measure(root.point, GRADIENT), objective.has_values)

    cpdef Root conclude(self, problem, Root root, Answer answer):
        """Try another point of the line, or accept this one and step from it.

        Without a line, the sums must be finite.
        """
        cdef Root following = root.copy()
        cdef Line line = root.line, search
        cdef bint usable = answer.sums.is_finite()
        if line is not None:
            search = line.after(answer.searched if usable else answer.sums, answer.has_values)
            if search is not None and search.is_exhausted():
                return given_up(following, line.start)
            if search is not None:
                following.point, following.line = search.trial(), search
                following.accepted = following.stuck = False
                return following
            if line.t >= 1 and line.slope_at(answer.searched) < STILL_STEEP * line.slope:
                following.damping *= RELAXATION
            else:
                following.damping = min(following.damping / line.t, 1.0)

        cdef Model model = self.model(problem, following, answer)
        if not all_finite(model.row[<int>TARGET], model.dim):
            following.overflowed, following.model = True, root.model or model
            return given_up(following, root.point)
        if answer.has_values and root.searched is None:
            model.value = answer.sums.data[<int>VALUE]
        count_steps_outward(following, model)
        following.line = search = toward(model, answer.sums)
        if search is None:
            following.point = model.target
        else:
            search.t = self.first_trial(problem.objective, search, line, answer)
            following.point = search.trial()
        following.model, following.searched = model, None
        following.accepted, following.stuck = True, False
        return following

    def sweeps(
        self, problem, Root root, ConvergenceTest test, Py_ssize_t most, clock, double deadline
    ):
        """Up to `most` sweeps, until the test, which may be None, finds something or time is up.

        Returns the last point that went down, the new root, and the numbers in each message up.
        The root is None if the sums at that point are not finite, and no line search can back off.
        """
        cdef Objective objective = problem.objective
        cdef Answer answer
        cdef Py_ssize_t numbers
        cdef list sizes = []
        while True:
            x, answer = root.point, self.answer(problem, root)
            if root.line is None and root.sample is None and not answer.sums.is_finite():
                return x, None, sizes
            numbers = answer.sums.message_size() + objective.extra_numbers
            if root.searched is not None:  # Its value and gradient.
                numbers += 1 + answer.sums.dim
            sizes.append(numbers)
            root = self.conclude(problem, root, answer)
            if len(sizes) == most or test is not None and test.judge(root) or clock() >= deadline:
                return x, root, sizes
            PyErr_CheckSignals()


cdef Root given_up(Root root, point):
    root.point, root.line, root.searched, root.accepted, root.stuck = point, None, None, False, True
    return root


cdef void count_steps_outward(Root root, Model model) noexcept:
    # `root.line` is still the search that led to the model's point.
    cdef const double* x = model.row[<int>X]
    cdef const double* target = model.row[<int>TARGET]
    cdef double length = max_difference(target, x, model.dim)
    cdef bint whole = root.line is not None and root.line.t >= 1
    cdef bint outward = max_magnitude(target, model.dim) > max_magnitude(x, model.dim)
    if whole and outward and length > NOT_SHORTER * root.last_length:
        root.steps_outward += 1
    else:
        root.steps_outward = 0
    root.last_length = length


cdef class Newton(Descent):
    """Its memory is a Hessian that need not be sent again, or None, and whether to merge by QR.

    A subclass supplies `hessian_by_qr` and `general_model`, for the cases that are not plain.
    """

    cpdef int order(self, problem, Root root) except -1:
        if root.curvature is None:
            return GRAM
        kept, by_qr = root.curvature
        return GRADIENT if kept is not None else FACTOR if by_qr else GRAM

    cpdef Model model(self, problem, Root root, Answer answer):
        cdef Objective objective = problem.objective
        cdef Sums sums = answer.sums
        cdef Hessian hessian = None
        if sums.order == GRADIENT:
            hessian = root.curvature[0]
        elif sums.order == GRAM:
            hessian = if_well_conditioned(sums)
        if hessian is None:
            hessian = self.hessian_by_qr(problem, root.point, sums)
        root.curvature = hessian if objective.is_quadratic else None, not hessian.well_conditioned
        self.keep(root, hessian, sums)
        if hessian.is_regular and not objective.is_constrained:
            return regular_model(root.point, sums, hessian, objective.n_agents)
        return self.general_model(problem, root.point, sums, hessian, root.damping, answer.terms)

    cpdef keep(self, Root root, Hessian hessian, Sums sums):
        """A chance to put the Hessian in the root's memory, though the cost is not quadratic."""

    cdef double first_trial(
        self, Objective objective, Line line, Line last, Answer answer
    ) noexcept:
        if not objective.flattens_out or objective.is_constrained:
            return 1.0
        if last is not None:
            if last.t <= 1 or last.slope_at(answer.searched) > -OVERSTRETCHED * last.slope:
                return 1.0
        # The share of the loss that the model expects to remove says how far it will flatten.
        return 1 + min(-4 * line.slope / fabs(answer.sums.data[<int>MISFIT]), MOST_STRETCH)
