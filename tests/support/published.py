"""SPS and SPSAdam transcribed in NumPy, with every vector stored and none of the library."""

import numpy as np


def soft_threshold(weight):
    return lambda t, tau: np.sign(t) * np.maximum(np.abs(t) - tau * weight, 0)


def clip(lower, upper):
    return lambda t, tau: np.clip(t, lower, upper)


def cone(slope):
    def project(t, tau):
        bound, norm = t[0], np.linalg.norm(t[1:])
        if norm <= slope * bound:
            return t.copy()
        if slope * norm <= -bound:
            return np.zeros_like(t)
        lifted = (bound + slope * norm) / (1 + slope**2)
        return np.concatenate([[lifted], slope * lifted * t[1:] / norm])

    return project


def shrink_columns(weight):
    return lambda t, tau: t * np.maximum(1 - tau * weight / np.linalg.norm(t, axis=0), 0)


def on(entries, resolvent):
    """The resolvent on some entries, padded with the identity."""

    def padded(t, tau):
        x = t.copy()
        x[entries] = resolvent(t[entries], tau)
        return x

    return padded


def published_sps(z, resolvents, oracle, alphas, rhos, tau):
    """The algorithm as printed. Yields x_{n+1}, z and the duals of each iteration."""
    n = len(resolvents)
    w = [np.zeros_like(z) for _ in range(n + 1)]
    for alpha, rho in zip(alphas, rhos, strict=True):
        t = [z + tau * w[i] for i in range(n)]
        x = [resolvents[i](t[i], tau) for i in range(n)]
        y = [(t[i] - x[i]) / tau for i in range(n)]
        x.append(z - rho * (oracle(z) - w[n]))
        y.append(oracle(x[n]))
        z = z - alpha * sum(y)
        w = [w[i] - alpha * (x[i] - sum(x) / (n + 1)) for i in range(n + 1)]
        yield x[n], z, w


def metric_sps(z, resolvents, oracle, iterations, lr, metric, share):
    """SPS in a metric, with the default ρ, τ and dual scale. Yields z after each iteration.

    `metric(g, w)` gives the estimate of B and s; `share(s)` gives the s of the resolvents.
    """
    n, tau = len(resolvents), 10 * lr
    w = [np.zeros_like(z) for _ in range(n)]
    for _ in range(iterations):
        estimate, s = metric(oracle(z), w)
        ahead = z - lr * s * (estimate + sum(w))
        estimate, s = metric(oracle(ahead), w)
        shared = share(s)
        t = [z + tau * shared * w[i] for i in range(n)]
        x = [resolvents[i](t[i], tau * shared) for i in range(n)]
        z = z - lr * s * (estimate + sum((t[i] - x[i]) / (tau * shared) for i in range(n)))
        mean = (sum(x) + ahead) / (n + 1)
        w = [w[i] - lr / tau**2 / shared * (x[i] - mean) for i in range(n)]
        w = [each * share_kept(metric, s * sum(w)) for each in w]
        yield z


def share_kept(metric, push):
    return 3 / np.maximum(np.abs(push), 3) if isinstance(metric, AdamMetric) else 1


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def is_reviewed(steps):
    return steps in (1, 2, 4, 8, 16) or (steps > 0 and steps % 32 == 0)


def typical(v_hat):
    return np.mean(v_hat[v_hat > 0] ** (1 / 8)) ** 4


def coupled_floor(v_hat, coupled_duals, slope):
    force = max(slope, np.sqrt(sum(rms(w) ** 2 for w in coupled_duals)))
    return max(force, min(0.3 * typical(v_hat), 100 * force))


class AdamMetric:
    """`review(v̂, duals)` gives the floor, which is `floor` until then."""

    def __init__(self, floor, review, scale=1.0):
        self.m = self.v = self.count = 0
        self.floor, self.review, self.scale = floor, review, scale

    def __call__(self, g, duals):
        self.look_at(duals)
        self.count += 1
        self.m = 0.9 * self.m + 0.1 * g
        self.v = 0.999 * self.v + 0.001 * g**2
        return self.m / (1 - 0.9**self.count), self.s()

    def look_at(self, duals):
        if is_reviewed(self.count):
            self.floor = self.review(self.v / (1 - 0.999**self.count), duals)
        return self

    def s(self):
        return self.scale / (
            np.maximum(np.sqrt(self.v / (1 - 0.999**self.count)), self.floor) + 1e-8
        )
