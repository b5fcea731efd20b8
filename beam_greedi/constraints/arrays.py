"""Quotas, minimums and budgets as plain arrays, which is the form that the compiled loops take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Mask


class LimitArrays(NamedTuple):
    """What some candidates would use up, and how much is left.

    A minimum is a quota whose full classes may borrow from the spare places, which are those that no class claims.
    A budget that is shared among classes is there twice: as a whole, and as an account for each class.
    """

    classes: Ints  # for each candidate and quota, the entry of `places` that the candidate uses
    places: Ints  # how many more picks each class may have; negative where it has borrowed
    spares: Ints  # for each quota, the entry of `places` that holds its spare places, or -1
    prices: Floats  # for each candidate and budget
    funds: Floats  # what is left of each budget
    # For each candidate and shared budget, the entry of `balances` that pays for the candidate
    accounts: Ints
    charges: Floats  # for each candidate and shared budget, its price
    balances: Floats  # what is left of each class's part of a budget

    @classmethod
    def unlimited(cls, count: int) -> "LimitArrays":
        none = np.zeros(0, np.int64)
        no_entries = np.zeros((count, 0), np.int64)
        no_prices = np.zeros((count, 0))
        return cls(no_entries, none, none, no_prices, np.zeros(0), no_entries, no_prices, np.zeros(0))

    @classmethod
    def of_quota(cls, classes: Ints, places: Ints, spare: int | None = None) -> "LimitArrays":
        return cls.unlimited(len(classes))._replace(
            classes=classes.astype(np.int64)[:, None],
            places=np.append(places, spare or 0),
            spares=np.array([-1 if spare is None else len(places)]),
        )

    @classmethod
    def of_budget(cls, prices: Floats, budget: float) -> "LimitArrays":
        return cls.unlimited(len(prices))._replace(prices=prices[:, None], funds=np.array([budget]))

    @classmethod
    def of_class_budgets(cls, classes: Ints, prices: Floats, budgets: Floats) -> "LimitArrays":
        return cls.unlimited(len(prices))._replace(
            accounts=classes.astype(np.int64)[:, None], charges=prices[:, None], balances=budgets
        )

    def joined(self, other: "LimitArrays") -> "LimitArrays":
        """The limits of both, for the same candidates."""
        shift = len(self.places)
        return LimitArrays(
            np.hstack([self.classes, other.classes + shift]),
            np.append(self.places, other.places),
            np.append(self.spares, np.where(other.spares < 0, -1, other.spares + shift)),
            np.hstack([self.prices, other.prices]),
            np.append(self.funds, other.funds),
            np.hstack([self.accounts, other.accounts + len(self.balances)]),
            np.hstack([self.charges, other.charges]),
            np.append(self.balances, other.balances),
        )

    @property
    def owed(self) -> Ints:
        """Under a single minimum, how many picks each class still needs."""
        return np.asarray(self.places[:-1].clip(0))

    def fit(self, candidates: Ints) -> Mask:
        """Which of these candidates could be the next pick."""
        fit = np.ones(len(candidates), bool)
        for classes, spare in zip(self.classes.T, self.spares, strict=True):
            if spare < 0 or self.places[spare] <= 0:
                fit &= self.places[classes[candidates]] > 0
        for prices, funds in zip(self.prices.T, self.funds, strict=True):
            fit &= prices[candidates] <= funds
        for accounts, charges in zip(self.accounts.T, self.charges.T, strict=True):
            fit &= charges[candidates] <= self.balances[accounts[candidates]]
        return fit

    @property
    def all_prices(self) -> Floats:
        """For each candidate, its `prices` and then its `charges`."""
        return np.hstack([self.prices, self.charges])

    def with_prices(self, all_prices: Floats) -> "LimitArrays":
        budgets = len(self.funds)
        return self._replace(prices=all_prices[:, :budgets], charges=all_prices[:, budgets:])

    def after(self, picks: Sequence[int] | Ints, times: Ints | None = None) -> "LimitArrays":
        """What is left once these candidates are picked. Each may take its places several `times`."""
        picks = np.asarray(picks, np.int64)
        classes = self.classes.take(picks, axis=0)
        each = None if times is None else np.repeat(times, classes.shape[1])
        places = self.places - np.bincount(classes.ravel(), each, len(self.places)).astype(np.int64)
        for quota in np.flatnonzero(self.spares >= 0):
            used = np.unique(classes[:, quota])
            borrowed = np.minimum(self.places[used], 0) - np.minimum(places[used], 0)
            places[self.spares[quota]] -= borrowed.sum()
        funds = self.funds - self.prices.take(picks, axis=0).sum(axis=0)
        left = self._replace(places=places, funds=np.maximum(funds, 0))
        if not len(self.balances):
            return left
        spent = np.bincount(self.accounts[picks].ravel(), self.charges[picks].ravel(), len(self.balances))
        return left._replace(balances=np.maximum(self.balances - spent, 0))

    def of_candidates(self, some: slice | Ints) -> "LimitArrays":
        return self._replace(
            classes=self.classes[some],
            prices=self.prices[some],
            accounts=self.accounts[some],
            charges=self.charges[some],
        )

    def without_spares(self) -> "LimitArrays":
        """Only the picks that the minimums still need fit these limits."""
        places = self.places.copy()
        places[self.spares[self.spares >= 0]] = 0
        return self._replace(places=places)

    def divided(self, parts: int) -> "LimitArrays":
        """One of so many equal parts of what is left."""
        places = np.sign(self.places) * (np.abs(self.places) // parts)
        return self._replace(places=places, funds=self.funds / parts, balances=self.balances / parts)

    def relative_prices(self, picks: float) -> Floats:
        """The prices, scaled so that a mean of 1 lets each budget last for so many picks."""
        return np.asarray(self.prices * picks / np.maximum(self.funds, 1e-300))

    def divisors(self, price_weight: float, picks: float) -> Floats:
        """What gains are divided by. A `price_weight` of 0 ranks by gain, and one of 1 by gain per price."""
        price = self.relative_prices(picks).sum(axis=1) / max(1, len(self.funds))
        return np.asarray(np.clip(1 - price_weight + price_weight * price, 1e-100, 1e100))
