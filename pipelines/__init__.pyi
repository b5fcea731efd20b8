from .estimator import SubsetSelector as SubsetSelector
