"""The completion model."""

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._running.exclusive import exclusive
from flockopt._stored import Computed, Field, Given, Record, Stored, Table
from flockopt.completion import _fit
from flockopt.completion._fit import NO_RATINGS, Fit, Ratings
from flockopt.completion._ids import Index
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from typing_extensions import Self

_MAX_RANK = 512
_BATCH = 2**16  # Predictions at a time, which bounds their memory.
_ROUNDING = 1e-14  # The relative error in a residual, after the sums that make it.
_TINY = 1e-300  # Keeps a size positive when all the ratings are zero.
_ABOVE_ROUNDING = 1e3  # A fit within this factor of rounding changes only by noise.
_FIRST_PENALTY, _PENALTY_DECAY = 0.5, 0.95  # The continuation, beside the top singular value.


def _in_one_order(**columns: Any) -> Iterable[Any]:
    """Columns of one table. Those that are Series are matched by their index."""
    series = [column for column in columns.values() if hasattr(column, "axes")]
    if len(series) < 2:
        return columns.values()
    index = labels.first(labels.of(column).rows for column in series)
    return [labels.matched(name, column, [index]) for name, column in columns.items()]


def _take_fit(model: "MatrixCompletion", record: Record) -> None:
    model._fit, values = Fit.padded(**record), model._ratings.values
    model._range = values.min(), values.max()


class MatrixCompletion(Stored):
    """Predicts ratings as a mean, a user's bias, an item's bias and a low-rank part.

    The low-rank part X approaches the minimiser of half the squared error on the ratings, plus
    `penalty` times X's nuclear norm. Memory is linear in the ratings, users and items.

    Parameters
    ----------
    rank : int, default 20
        The most that the rank of X may be, up to 512.
    penalty : float, optional
        By default it follows the size of the residuals and the number of ratings.
    biases : bool, default True
        Without them there is no mean either, as in Bedi et al.; that predicts far worse.
    clip : bool, default True
        Keep predictions within the range of the ratings.
    seed : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> import flockopt as fo
    >>> model = fo.MatrixCompletion().partial_fit(["ann", "ann", "bo"], [7, 8, 7], [5, 1, 4])
    >>> model.predict(["bo", "someone new"], [8, 7]).round(1)
    array([2.8, 3.8])
    >>> model.recommend("bo")[0]
    [8]
    """

    _table = Table(
        rank=Given("_rank"),
        penalty=Given("_penalty"),
        biases=Given("_biases"),
        clip=Given("_clip"),
        key="_key",
        nit="_nit",
        converged="_converged",
        users=Field("_users", lambda index: list(index.ids), Index),
        items=Field("_items", lambda index: list(index.ids), Index),
        ratings=Table(starts="starts", items="items", values="values").field("_ratings", Ratings),
        fit=Computed(lambda self: self._fit.trimmed(self._rank) if self._nit else None, _take_fit),
    )

    def __init__(
        self,
        rank: int = 20,
        *,
        penalty: float | None = None,
        biases: bool = True,
        clip: bool = True,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        self._rank = int(checks.between("rank", checks.count("rank", rank), 1, _MAX_RANK))
        self._penalty = None if penalty is None else checks.number("penalty", penalty, at_least=0)
        self._biases, self._clip = checks.flag("biases", biases), checks.flag("clip", clip)
        self._key = checks.key(seed)
        self._forget()

    def _forget(self) -> None:
        self._users, self._items = Index(), Index()
        self._ratings, self._fit = NO_RATINGS, Fit.empty()
        self._range, self._nit, self._converged = (math.inf, -math.inf), 0, False

    @property
    def users(self) -> list[Hashable]:
        """The users seen so far."""
        return self._users.ids.copy()

    @property
    def items(self) -> list[Hashable]:
        """The items seen so far."""
        return self._items.ids.copy()

    @property
    def n_ratings(self) -> int:
        """The number of ratings held; one that was replaced no longer counts."""
        return len(self._ratings.values)

    @property
    def nit(self) -> int:
        """The number of proximal steps done."""
        return self._nit

    @property
    def converged(self) -> bool:
        """Whether the last call was a `fit` that met its tolerance."""
        return self._converged

    @property
    def penalty(self) -> float:
        """The penalty of the last step, or before any the one that was given."""
        return self._fit.penalty if self._nit else self._penalty or 0.0

    @property
    def _rounding(self) -> float:
        """A singular value that rounding in the ratings could explain."""
        size = max(map(abs, self._range)) if self.n_ratings else 0.0
        return _ROUNDING * math.sqrt(self.n_ratings) * size + _TINY

    @property
    def singular_values(self) -> Floats:
        """Those of the low-rank part that are not zero, largest first."""
        values = self._fit.spectrum - self._fit.penalty
        return values[values > self._rounding]

    @exclusive
    def partial_fit(self, users: Any, items: Any, ratings: ArrayLike) -> "Self":
        """Add a window of ratings, and take one proximal step on all the ratings so far.

        Parameters
        ----------
        users, items : sequence of hashable, shape (n,), or one id for all
            New ones may appear at any time. A tuple is a sequence, unless it is a known id.
        ratings : array_like, shape (n,)
            A rating replaces any earlier one of that item by that user. With none, the step only
            refines the fit.

        Returns
        -------
        MatrixCompletion
            This model. If the call raises, the model is as it was.
        """
        users, items, ratings = _in_one_order(users=users, items=items, ratings=ratings)
        who = self._users.read("users", users, adding=True)
        what = self._items.read("items", items, adding=True)
        values = np.atleast_1d(checks.real_array("ratings", ratings))
        values = checks.coordinates("ratings", values, (len(values),))
        for name, batch in ("users", who), ("items", what):
            if not batch.single and len(batch.places) != len(values):
                raise ValueError(
                    f"{name} has {len(batch.places)} entries, but ratings has {len(values)}"
                )
        if not len(values) and not self.n_ratings:
            return self
        known = len(self._users.ids), len(self._items.ids)
        most = sum(known) + len(who.distinct) + len(what.distinct)
        size = 40 * most * (self._rank + 3) + 32 * self.n_ratings + 80 * len(values)
        checks.fits_in_memory(size, f"a model of rank {self._rank} for these ratings")
        try:
            stored, active, (low, high) = self._ratings, np.empty(0, np.int64), self._range
            if len(values):
                active = self._users.add(who)
                rows, columns = active[who.places], self._items.add(what)[what.places]
                if who.single or what.single:
                    rows, columns, _ = np.broadcast_arrays(rows, columns, values)
                stored = stored.merged(rows, columns, values, len(self._users.ids))
                low, high = min(low, values.min()), max(high, values.max())
                if len(stored.values) < self.n_ratings + len(values):  # Some were replaced.
                    low, high = stored.values.min(), stored.values.max()
            explore = np.sort(active), np.random.default_rng([self._key, self._nit])
            settings = self._rank, self._penalty, self._biases
            fit = _fit.step(self._fit, stored, len(self._items.ids), *settings, explore)
        except BaseException:
            self._users.truncate(known[0])
            self._items.truncate(known[1])
            raise
        vars(self).update(
            _ratings=stored, _fit=fit, _range=(low, high), _nit=self._nit + 1, _converged=False
        )
        return self

    @exclusive
    def fit(
        self, users: Any, items: Any, ratings: ArrayLike, *, tol: float = 5e-3, max_iter: int = 1000
    ) -> "Self":
        """Start afresh with these ratings, and step until the fit stops changing.

        Parameters
        ----------
        users, items, ratings
            As for `partial_fit`, which may follow.
        tol : float, default 5e-3
            The relative change in one step at which to stop. `converged` says if it was met.
        max_iter : int, default 1000
            The most steps.

        Returns
        -------
        MatrixCompletion
            This model. If the call raises, the model is as it was.
        """
        tol = checks.number("tol", tol, at_least=0)
        max_iter = checks.count("max_iter", max_iter, at_least=1)
        fresh = object.__new__(type(self))
        vars(fresh).update(vars(self))
        fresh._forget()
        if not fresh.partial_fit(users, items, ratings).n_ratings:
            raise ValueError("ratings must hold at least one rating, got none")
        while fresh.nit < max_iter and not fresh.converged:
            before = fresh._fit
            if self._penalty:  # A small penalty is reached much sooner by way of larger ones.
                larger = _FIRST_PENALTY * _PENALTY_DECAY**fresh.nit * before.spectrum[0]
                fresh._penalty = max(self._penalty, larger)
            after = fresh.partial_fit((), (), ())._fit
            change = _fit.change(before, after, _ABOVE_ROUNDING * fresh._rounding)
            fresh._converged = change <= tol and fresh._penalty == self._penalty
        fresh._penalty = self._penalty
        vars(self).update(vars(fresh))
        return self

    def predict(self, users: Any, items: Any) -> Floats:
        """The predicted ratings, shape (n,), or one number for one user and one item.

        Either argument may be one id for all. An unknown user or item has no bias and no low-rank
        part, so the prediction falls back on the mean and the other's bias.
        """
        users, items = _in_one_order(users=users, items=items)
        who, what, fit = (
            self._users.read("users", users),
            self._items.read("items", items),
            self._fitted(),
        )
        if not (who.single or what.single) and len(who.places) != len(what.places):
            raise ValueError(
                f"users has {len(who.places)} entries, but items has {len(what.places)}"
            )
        rows, columns = np.broadcast_arrays(self._users.find(who), self._items.find(what))
        predictions = fit.mean + fit.user_bias[rows] * (rows >= 0)
        predictions += fit.item_bias[columns] * (columns >= 0)
        both = np.flatnonzero((rows >= 0) & (columns >= 0))
        for start in range(0, len(both), _BATCH):
            some = both[start : start + _BATCH]
            predictions[some] += np.einsum(
                "ij,ij->i", fit.left[rows[some]], fit.right[columns[some]]
            )
        predictions = self._clipped(predictions)
        return predictions[0] if who.single and what.single else predictions

    def recommend(
        self, user: Hashable, k: int = 10, *, include_rated: bool = False
    ) -> tuple[list[Hashable], Floats]:
        """The k items with the highest predictions for one user, best first, and those predictions.

        Items that the user has rated are left out unless `include_rated`, so there may be fewer.
        An unknown user gets the items with the highest biases. While all ratings are equal, as
        clicks are, there is nothing to rank by, and it raises `ValueError`.
        """
        k, include_rated = checks.count("k", k), checks.flag("include_rated", include_rated)
        row, fit = self._users.find(self._users.read("user", [user]))[0], self._fitted()
        scores = fit.mean + fit.item_bias
        allowed = np.arange(len(scores))
        if row >= 0:
            scores += fit.user_bias[row] + fit.right[: len(scores)] @ fit.left[row]
            if not include_rated:
                starts, items, _ = self._ratings
                allowed = np.delete(allowed, items[starts[row] : starts[row + 1]])
        if self._biases and self._range[0] == self._range[1] and len(allowed) > 1:
            raise ValueError(
                f"the ratings so far are all {self._range[0]:g}, so no item is the best; "
                "with clicks, also give some pairs that were not clicked, rated 0"
            )
        if k < len(allowed):
            allowed = np.sort(allowed[np.argpartition(-scores[allowed], k)[:k]])
        best = allowed[np.argsort(-scores[allowed], kind="stable")]
        return [self._items.ids[column] for column in best], self._clipped(scores[best])

    def _fitted(self) -> Fit:
        if not self.n_ratings:
            raise ValueError("the model has no ratings yet: call partial_fit or fit first")
        return self._fit

    def _clipped(self, predictions: Floats) -> Floats:
        return np.clip(predictions, *self._range) if self._clip else predictions

    def __repr__(self) -> str:
        sizes = f"{len(self._users.ids):,} users, {len(self._items.ids):,} items"
        return f"MatrixCompletion({sizes}, {self.n_ratings:,} ratings)"
