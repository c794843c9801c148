"""Confidence intervals for a probability, a mean and a standard deviation, from independent samples."""

import numpy as np
from jaxtyping import Float

Interval = tuple[float, float]


def probability_interval(kept: int, samples: int, confidence: float = 0.95) -> Interval:
    """Give Clopper and Pearson's interval for the probability of what `kept` of the `samples` have done."""
    from scipy.special import betaincinv

    tail = (1 - confidence) / 2
    low = betaincinv(kept, samples - kept + 1, tail) if kept > 0 else 0.0
    high = betaincinv(kept + 1, samples - kept, 1 - tail) if kept < samples else 1.0
    return float(low), float(high)


def mean_interval(values: Float[np.ndarray, " samples"], confidence: float = 0.95) -> Interval:
    """Give Student's interval for the mean. Fewer than two samples bound nothing."""
    count = len(values)
    if count < 2:
        return -np.inf, np.inf
    reach = _student_factor(count, confidence) * np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values) - reach), float(np.mean(values) + reach)


def std_interval(values: Float[np.ndarray, " samples"], confidence: float = 0.95) -> Interval:
    """Give an interval for the standard deviation s, which does not assume a normal distribution.

    Of n samples with the kurtosis κ, ln s² has about the variance (κ - (n - 3) / n) / (n - 1) (Bonett, 2006).
    """
    count = len(values)
    if count < 2:
        return 0.0, np.inf
    std = float(np.std(values, ddof=1))
    if std == 0:
        return 0.0, 0.0
    squares = ((values - np.mean(values)) / std) ** 2
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
    error_of_logarithm = np.sqrt((kurtosis - (count - 3) / count) / (count - 1))
    factor = float(np.exp(_student_factor(count, confidence) * error_of_logarithm / 2))
    return std / factor, std * factor


def _student_factor(count: int, confidence: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, (1 + confidence) / 2))
