"""The online learner."""

import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._problem.faults import raise_unless_diverged
from flockopt._running.lending import NumbaType, refuse_if
from flockopt._running.stepper import DivergenceError, Stepper
from flockopt._stored import Filled, Given, Stored, Table
from flockopt.online._noise import AdversarialNoise, GradientNoise, WhiteNoise, as_noise
from flockopt.online._sampling import SampleSize, checked_sample_size, sample_sizes
from flockopt.online._trace import Trace
from flockopt.regularizers._regularizer import Proximal, Regularizer, checked_regularizer
from flockopt.sets._set import ConvexSet, checked_constraint
from flockopt_core.costs.callback import take_error
from flockopt_core.online.descent import Learner
from flockopt_core.support.arrays import Floats
from flockopt_core.support.loans import Loan

if TYPE_CHECKING:
    from flockopt.costs import Cost


def _model_of(noise: dict[str, Any]) -> GradientNoise:
    kind = WhiteNoise if noise["white"] else AdversarialNoise
    return kind(noise["size"], relative=noise["relative"], decay=noise["decay"])


class OnlineGradientDescent(Stored):
    """Takes one projected or proximal gradient step a tick, on a cost that keeps changing.

    Parameters
    ----------
    x0 : array_like
        The first point: a vector, or a matrix or any other array.
    step_size : float, optional
        Needed if you feed gradients or custom costs. With built-in costs the default is one over
        their greatest curvature so far, which takes far longer to measure than a tick.
    constraint : ConvexSet, optional
        Every point stays in it.
    regularizer : Regularizer, optional
        A penalty that is added to each tick's cost.
    prediction : float or bool, default 0
        From 0 to 1, or True for 1. Estimate the optimum's drift with this gain, and move ahead
        by it. That removes the lag behind a smooth drift. The gain falls while gradients are noisy.
    decay : float, default 0
        Tick k uses ``step_size / k**decay``. Leave it at 0 to follow an optimum that moves.
    sample_size : int, GrowingSample or callable, optional
        Estimate a cost's gradient from this many of its terms, drawn without replacement. A
        function is called as ``sample_size(tick, terms)``, with ticks from 1.
    noise : GradientNoise, optional
        An error to add to each gradient, for simulations.
    seed : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> import flockopt as fo
    >>> learner = fo.OnlineGradientDescent([0, 0], step_size=0.5, constraint=fo.sets.Ball(0, 1))
    >>> learner.step([-6.0, -8.0])
    array([0.6, 0.8])
    """

    _table = Table(
        x=Given("x"),
        step_size=Given("step_size"),
        constraint=Given("_operator.constraint"),
        regularizer=Given("_operator.regularizer"),
        prediction=Given(lambda self: self._settings["prediction"]),
        decay=Given(lambda self: self._settings["decay"]),
        sample_size=Given("_sample_size"),
        noise=Given(lambda self: _model_of(self._settings["noise"])),
        key=Given(lambda self: self._settings["noise"]["key"]),
        nit=Given("nit"),
        default_step="_default_step",
        predictor=Table(
            x_before_prediction=Filled("_learner.corrected"),
            drift=Filled("_learner.drift"),
            last_correction=Filled("_learner.correction"),
            correction_moments=Filled("_learner.moments"),
        ),
    )

    def __init__(
        self,
        x0: ArrayLike,
        *,
        step_size: float | None = None,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        prediction: float = 0.0,
        decay: float = 0.0,
        sample_size: SampleSize = None,
        noise: GradientNoise | None = None,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        x, self._axes = checks.floats("x0", x0), labels.of(x0)
        if x.ndim == 1:
            self._axes = labels.merged(
                [labels.columns_of(it)] for it in (x0, constraint, regularizer)
            )
        if x.ndim == 0 or x.size == 0:
            raise ValueError(f"x0 must have shape (dim, ...), got {x.shape}")
        checks.fits_in_memory(200 * x.size, f"a learner of {x.size:,} variables")
        self._shape, self._learner = x.shape, Learner(x.shape)
        self._learner.x[:] = x.ravel()
        self._sample_size, model = checked_sample_size(sample_size), as_noise(noise)
        gain = float(prediction) if isinstance(prediction, bool | np.bool_) else prediction
        self._settings: dict[str, Any] = {
            "step": math.inf,
            "decay": checks.between("decay", decay, 0, 1),
            "prediction": checks.between("prediction", gain, 0, 1),
            "noise": {
                "size": model._size,
                "decay": model._decay,
                "relative": model._relative,
                "white": model._white,
                "key": checks.key(seed),
            },
        }
        self._default_step = True
        self.update(step_size=step_size, constraint=constraint, regularizer=regularizer)

    def _construct(
        self, x: Floats, constraint: Any, regularizer: Any, key: int, nit: int, **options: Any
    ) -> None:
        OnlineGradientDescent.__init__(self, x, **options)
        # Past the constructor, because projecting x again could move it.
        self._operator = Proximal(regularizer, constraint, x.size)
        self._learner.nit, self._settings["noise"]["key"] = nit, key
        self._link()

    @property
    def x(self) -> Floats:
        """A copy of the point to play next."""
        return self._learner.x.reshape(self._shape).copy()

    @property
    def nit(self) -> int:
        """The number of ticks done."""
        return self._learner.nit

    @property
    def step_size(self) -> float | None:
        """The step size before any decay; None until a cost has set the default."""
        return self._settings["step"] if self._settings["step"] < math.inf else None

    @property
    def _columns(self) -> labels.Labels:
        """The labels of the variables, which a cost sees as one vector."""
        return self._axes.columns if len(self._shape) == 1 else None

    def update(
        self,
        *,
        step_size: float | None = None,
        constraint: ConvexSet | None = UNCHANGED,
        regularizer: Regularizer | None = UNCHANGED,
    ) -> None:
        """Replace some settings, and carry on. None removes a constraint or a regulariser."""
        dim = len(self._learner.x)
        step = None if step_size is None else checks.positive("step_size", step_size)
        if constraint is not UNCHANGED or regularizer is not UNCHANGED:
            constraint = self._operator.constraint if constraint is UNCHANGED else constraint
            regularizer = self._operator.regularizer if regularizer is UNCHANGED else regularizer
            if (regularizer := checked_regularizer(regularizer, dim, self._columns)) is not None:
                regularizer._check_shape("x0", self._shape)
            operator = Proximal(
                regularizer, checked_constraint(constraint, dim, self._columns), dim
            )
            if operator.projector is not None:
                x, corrected = self._learner.x, self._learner.corrected
                x[:], corrected[:] = operator.projector(np.array([x, corrected]))
            self._operator = operator
        if step is not None:
            self._settings["step"], self._default_step = step, False
        self._link()

    def step(self, gradient: "ArrayLike | Cost", out: Floats | None = None) -> Floats:
        """Take this tick's feedback, and return the point to play next.

        Parameters
        ----------
        gradient : array_like, shaped like `x`, or Cost
            The gradient at `x`, or the cost itself, which is the sum over its agents.
        out : ndarray of float64, optional
            Where to put the result, to avoid allocating.
        """
        result = np.empty(self._shape) if out is None else out
        if self._learner.step(gradient, result) == 0:
            return result
        return self._checked_step(gradient, checks.output(result, self._shape))

    _numba_type_ = NumbaType("flockopt.online._in_numba")

    def _lend(self) -> Loan:
        parts = self._operator.constraint, self._operator.regularizer
        refuse_if(self.step_size is None, "the default step_size")
        refuse_if(len(self._shape) > 1, "an x0 with several axes")
        refuse_if(any(it and it._needs_python for it in parts), "this constraint or regularizer")
        return self._learner.lend()

    def _checked_step(self, gradient: Any, out: Floats) -> Floats:
        """For whatever the direct way did not take, or failed on."""
        if (error := take_error()) is not None:
            raise error
        costs = sys.modules.get("flockopt.costs")  # A cost implies that it is loaded.
        if costs and isinstance(gradient, costs.Cost):
            out[...] = self.run(gradient, terms=gradient.n_agents).x
            return out
        gradient, axes = labels.followed("gradient", gradient, self._axes)
        gradient, x = checks.floats("gradient", gradient, self._shape), np.empty(self._shape)
        if self.step_size is None:
            raise ValueError("step_size must be given in order to step on a gradient, got None")
        self._raise_for(self._learner.step(gradient, x))
        out[...], self._axes = x, axes
        return out

    def run(self, stream: "Cost", *, terms: int = 1) -> Trace:
        """Tick through a whole stream in compiled code.

        With a `step_size`, it equals calls of `step` bit for bit. If it raises, the learner is as
        it was before the call.

        Parameters
        ----------
        stream : Cost
            Its agent k is the cost of tick k. A custom gradient is thus ``gradient(k, x)``.
        terms : int, default 1
            Give each tick this many consecutive agents, whose costs add up.

        Examples
        --------
        >>> import flockopt as fo
        >>> stream = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-3.0]])
        >>> fo.OnlineGradientDescent([0.0], prediction=True).run(stream).x
        array([4.])
        """
        from flockopt.costs._cost import as_cost

        dim, terms = len(self._learner.x), checks.count("terms", terms, at_least=1)
        if as_cost("stream", stream).dim != dim:
            raise ValueError(f"the cost has dim {stream.dim}, but the learner has {dim}")
        if stream.n_agents % terms:
            raise ValueError(
                f"terms must divide the stream's {stream.n_agents} agents, got {terms}"
            )
        if stream._axes:
            stream = stream._in_columns("the cost", self._columns)
        kernel = self._learner
        vectors = kernel.x, kernel.corrected, kernel.drift, kernel.correction, kernel.moments
        copies, before = [*map(np.copy, vectors)], (self.nit, self._settings["step"])
        try:
            if self._default_step:
                self._lower_default_step(stream, terms)
            ticks = _Ticks(self, stream, terms)
            ticks._advance(len(ticks.points))
        except BaseException:
            for vector, copy in zip(vectors, copies, strict=True):
                vector[:] = copy
            kernel.nit, self._settings["step"] = before
            self._link()
            raise
        if stream._axes and not self._axes and len(self._shape) == 1:
            self._axes = labels.Axes([stream._axes.columns])
        return Trace(
            points=ticks.points.reshape(-1, *self._shape),
            gradients=ticks.gradients.reshape(-1, *self._shape),
            x=self.x,
            _stream=stream,
            _regularizer=self._operator.regularizer,
        )

    def _lower_default_step(self, stream: "Cost", terms: int) -> None:
        from flockopt._problem.curvature import steepest_anywhere
        from flockopt._problem.problem import Problem

        if not stream._has_bound:
            raise ValueError("step_size must be given for a custom cost or Poisson, got None")
        # A sample is scaled up to stand for all the terms, and may hold only the steepest.
        together = terms if self._sample_size is None else 1
        problem = Problem(stream, None, scaled=False)
        curvature = steepest_anywhere(problem, together) * terms / together
        if 0 < curvature < math.inf:
            self._settings["step"] = min(self._settings["step"], 1 / curvature)
            self._link()
        if self.step_size is None:
            raise ValueError("step_size must be given for a cost without curvature, got None")

    def _raise_for(self, fault: int) -> None:
        if fault:
            raise_unless_diverged(fault)
            raise DivergenceError(f"Diverged in tick {self.nit + 1}. Use a smaller step_size.")

    def _link(self) -> None:
        self._learner.set_up(self._settings, self._operator)


class _Ticks(Stepper):
    """A stream as rounds, so that it runs in batches that Ctrl-C can stop."""

    def __init__(self, learner: OnlineGradientDescent, stream: "Cost", terms: int) -> None:
        self._learner, self._stream, self._terms = learner, stream, terms
        self._shape, self._first = (stream.n_agents // terms, stream.dim), learner.nit
        checks.fits_in_memory(16 * math.prod(self._shape), f"the trace of {stream}")
        self.points, self.gradients = np.empty((2, *self._shape))
        self._batch = max(1, 256 // (terms * stream.dim)) * 16 if stream._has_bound else 1

    @property
    def nit(self) -> int:
        return self._learner.nit - self._first

    def _run(self, rounds: int) -> None:
        learner, done, terms = self._learner, self.nit, self._terms
        sizes = sample_sizes(learner._sample_size, learner.nit, rounds, terms)
        if not 0 <= done <= len(self.points) - rounds:
            raise RuntimeError("this learner was stepped during its run; use it from one thread")
        records = self.points[done:], self.gradients[done:]
        handle = self._stream._c_gradient.handle
        learner._raise_for(learner._learner.run(handle, done * terms, terms, sizes, *records))

    def _read(self, out: Floats) -> Floats:
        out[...] = self.points
        return out
