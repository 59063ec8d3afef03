"""The preconditioner and the adaptive step in plain lines, with explicit matrices and floats."""

import math

import torch
import torch.nn.functional as F


def input_matrix(x, is_first):
    """The inverse second moment of [x, 1], for many rows of dense inputs."""
    mean, variance = x.mean(0), x.var(0, correction=0)
    typical = variance * ((x - mean).pow(4).mean(0) / variance**2 / 3).clamp(min=1)
    ridge = 1e-4 * typical if is_first else 3e-3 * typical + 1e-3 * mean**2
    padded = F.pad(x, (0, 1), value=1.0)
    return torch.linalg.inv(padded.T @ padded / len(x) + F.pad(ridge, (0, 1)).diag())


def output_matrix(grads, power):
    """A power of the inverse covariance, scaled so that it keeps the gradients' mean square."""
    covariance = grads.T @ grads / grads.square().sum(0).mean()
    sizes = (covariance.diag() + 0.1) / 1.1
    correlation = covariance / sizes.outer(sizes).sqrt() + 0.03 * torch.eye(len(sizes))
    values, vectors = torch.linalg.eigh(correlation)
    matrix = vectors @ values.pow(-power).diag() @ vectors.T / sizes.outer(sizes) ** (power / 2)
    return matrix * len(sizes) / (matrix @ covariance).trace()


def directions(first, second):
    """Each layer's preconditioned [weight, bias] gradient, from its inputs and output gradients."""
    sizes = [grads.square().sum(0).mean() for _, grads in (first, second)]
    for (x, grads), size, power in zip((first, second), sizes, (0.75, 0.5), strict=True):
        gradient = grads.T @ F.pad(x, (0, 1), value=1.0)
        factor = (size / math.prod(sizes) ** 0.5) ** -0.75
        yield factor * output_matrix(grads, power) @ gradient @ input_matrix(x, x is first[0])


def damped_direction(x, y, w, decay):
    """The first direction of least squares with one output, no bias and an adaptive step."""
    residuals = x @ w - y
    loss, gradient = residuals.square().mean() / 2, x.T @ residuals / len(x) + decay * w
    inflation = ((gradient - decay * w) @ w / loss).clamp(0, 1)
    curvature = residuals.square().mean() / (2 * loss) / (1 + 1000 * inflation**2)
    squares = x.square().mean(0)
    ridge = (
        1e-4 * squares * (x.pow(4).mean(0) / squares**2 / 3).clamp(min=1) + 2 * decay / curvature
    )
    return torch.linalg.solve(x.T @ x / len(x) + ridge.diag(), gradient)


class Step:
    """The adaptive step without a preconditioner or a table, on batches of 32 positive losses."""

    def __init__(self, params):
        self.params, self.t = params, 0
        self.leads, self.previous = ([torch.zeros_like(p) for p in params] for _ in range(2))
        self.mean = self.spread = self.fast = self.slow = self.step = self.mean_step = 0.0
        self.plain = self.excess = None

    def measured_level(self, loss):
        t = self.t
        if t:
            self.spread += max(0.05, 1 / t) * (abs(loss - self.last) * 32**0.5 - self.spread)
        self.mean, self.last = self.mean + (0.2 if t else 1) * (loss - self.mean), loss
        return min(self.mean, 2 * loss, 15 * self.spread if t > 2 else math.inf)

    def follow_progress(self, loss):
        t, level = self.t, self.measured_level(loss)
        before = self.level if t else level
        self.level = min(max(level, before / 1.3), 2 * before) if t > 20 else level
        self.fast += 8 / (t + 8) * (loss - self.fast)
        self.slow += 3 / (t + 3) * (loss - self.slow)
        if t <= 20:
            self.share = 1 / 8
        else:
            wanted, reach = 0.4 * (self.slow - self.fast) / self.level, 1 + 1.5 / t
            self.share = min(max(wanted, self.share / reach), self.share * reach)
        return min(self.share, 1 / 8) * self.level

    def restrained(self, grads):
        change, recent, limits = max(0.05, 0.5 / (self.t + 1)), max(self.step, self.mean_step), []
        for number, (param, grad) in enumerate(zip(self.params, grads, strict=True)):
            if param.ndim > 1:
                limits.append(float(change * (param.norm() + len(param) ** 0.5 / 10) / grad.norm()))
                grads[number] = grad * min(1, limits[-1] / recent if recent else 1)
        return grads, 2 * max(recent, min(limits))

    def running(self, mean, value):
        rate = max(0.05, 1 / (self.t + 1))
        return value if mean is None else mean + rate * (min(value, 10 * mean) - mean)

    @torch.no_grad()
    def __call__(self, loss, grads):
        budget, (grads, longest) = self.follow_progress(loss), self.restrained(list(grads))
        q = float(sum(grad.square().sum() for grad in grads))
        self.plain = self.running(self.plain, q / self.level)
        self.excess = self.running(self.excess, q / budget)
        limit = max(q / budget / 4, self.plain)
        if self.t:
            overlap = float(sum((a * b).sum() for a, b in zip(grads, self.previous, strict=True)))
            self.cap *= math.exp((overlap / math.sqrt(q * self.q) + 0.1) / 2)
            self.cap = min(self.cap, 3 * max(self.step, self.mean_step))
        else:
            self.cap = min(0.1 / q**0.5, 1 / limit)
        self.step = min(1 / (1 / self.cap + limit), longest)
        self.mean_step += (0.05 if self.t else 1) * (self.step - self.mean_step)
        weight = 3 / (3 + self.t)
        ratio = min(max(3.3, 6.6 / (self.excess * self.mean_step)), max(3.3, 0.08 / weight))
        gain = (ratio - 1) / (1 + (ratio - 1) * weight)
        for param, lead, grad in zip(self.params, self.leads, grads, strict=True):
            param += weight * lead - self.step * grad
            lead.copy_((1 - weight) * (lead - gain * self.step * grad))
        self.previous, self.q, self.t = grads, q, self.t + 1
