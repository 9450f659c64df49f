"""The exceptions and warnings that a caller may want to catch by name."""


class LikelihoodError(ValueError):
    """A likelihood program cannot be used as written; the message names the site."""


class FilterError(ValueError):
    """Every particle has zero weight; the message names the observation."""


class FormatError(ValueError):
    """A file is damaged, foreign, too new or ambiguous."""


class TooLargeError(MemoryError, ValueError):
    """A request cannot fit in memory; the message names the argument to lower."""


class DivergenceError(RuntimeError):
    """Training produced a non-finite value before there was any result to keep."""


class ConvergenceWarning(RuntimeWarning):
    """An iterative computation stopped short of its goal."""


class WeightCollapseWarning(RuntimeWarning):
    """Nearly all the filter's weight fell on one particle."""
