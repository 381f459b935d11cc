"""The formulas of "Online Coded Caching" (Pedarsani, Maddah-Ali and Niesen).

M is a client's memory in files, N the number of popular files, K the number of clients.
Every rate is in files a slot, for files of infinite length.
"""

from math import comb, inf


def decentralized_rate(M: float, N: float, K: int) -> float:
    """R(M, N, K), the paper's equation (1), continued to M = 0 and M ≥ N."""
    if M >= N:
        return 0.0
    if M == 0:
        return float(K)
    return (N / M - 1) * (1 - (1 - M / N) ** K)


def online_bounds(M: float, N: float, K: int) -> tuple[float, float]:
    """Theorem 1: the best online scheme's long-term rate lies between these two."""
    rate = decentralized_rate(M, N, K)
    return rate / 12, 2 * rate + 6


def miss_bound(N: int, alpha: float) -> float:
    """Lemma 2: the most misses a slot, on average, under random eviction from αN files."""
    if N <= 1 or alpha <= 1:
        return inf
    return 1 / ((1 - 1 / N) * (1 - 1 / alpha))


def centralized_rate(M: float, N: int, K: int) -> float:
    """The least peak rate under uncoded placement (Yu, Maddah-Ali and Avestimehr, 2018)."""
    if M >= N:
        return 0.0

    def corner(t: int) -> float:
        return (comb(K, t + 1) - comb(K - min(N, K), t + 1)) / comb(K, t)

    t, part = divmod(K * M / N, 1)
    return (1 - part) * corner(int(t)) + part * corner(int(t) + 1)
