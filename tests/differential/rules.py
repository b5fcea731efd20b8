"""A user's own constraints, each as a function and as a subclass."""

from beam_greedi import Constraint, Limits


def only_eligible(rows):
    return all(row["eligible"] for row in rows)


def distinct_brands(rows):
    return len({row["brand"] for row in rows}) == len(rows)


class OnlyEligible(Constraint):
    """Names the column that it reads, and answers for many rows at once."""

    columns = ("eligible",)
    p = 1

    def bind(self, candidates):
        return _Eligible(candidates["eligible"].to_numpy() > 0)


class _Eligible(Limits):
    def __init__(self, eligible):
        self.eligible = eligible

    def allowed(self, picks, indices):
        return self.eligible[indices]


class DistinctBrands(Constraint):
    """Says nothing about itself, and answers for one row at a time."""

    def bind(self, candidates):
        return _Distinct(candidates["brand"].to_numpy())


class _Distinct(Limits):
    def __init__(self, brands):
        self.brands = brands

    def accepts(self, picks, index):
        return all(self.brands[pick] != self.brands[index] for pick in picks)
