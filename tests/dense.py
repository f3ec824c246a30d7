"""Dense NumPy counterparts of the chain algebra, for use as oracles."""

import numpy as np


def random_natural(seed, length, size, batch=()):
    """Return ``diag``, padded ``lower`` and ``information`` of a strongly coupled chain."""
    rng = np.random.default_rng(seed)
    shape = (*batch, length, size, size)
    root = rng.normal(size=shape) / np.sqrt(size)
    noise_precision = root @ root.mT + 0.5 * np.eye(size)
    gain = 0.8 * rng.normal(size=shape) / np.sqrt(size)
    gain[..., 0, :, :] = 0
    diag = noise_precision + 0.1 * np.eye(size)
    diag[..., :-1, :, :] += (gain.mT @ noise_precision @ gain)[..., 1:, :, :]
    return diag, -noise_precision @ gain, rng.normal(size=shape[:-1])


def dense_precision(diag, lower):
    """Assemble one chain's precision from its diagonal and padded lower blocks."""
    length, size, _ = diag.shape
    out = np.zeros((length, size, length, size))
    for i in range(length):
        out[i, :, i] = diag[i]
        if i:
            out[i, :, i - 1] = lower[i]
            out[i - 1, :, i] = lower[i].T
    return out.reshape(length * size, -1)


class DenseGaussian:
    """One chain as a multivariate normal over all its states."""

    def __init__(self, diag, lower, information):
        length, size = information.shape
        self.precision = dense_precision(np.asarray(diag), np.asarray(lower))
        self.covariance = np.linalg.inv(self.precision)
        self.mean = (self.covariance @ np.ravel(information)).reshape(length, size)
        blocks, times = self.covariance.reshape(length, size, length, size), np.arange(length)
        self.marginal_covariance = blocks[times, :, times]
        self.cross_covariance = blocks[times[1:], :, times[:-1]]
        self._log_volume = 0.5 * np.linalg.slogdet(2 * np.pi * self.covariance)[1]
        self.entropy = self._log_volume + 0.5 * length * size
        self.log_normalizer = self._log_volume + 0.5 * np.sum(self.mean * information)

    def log_prob(self, value):
        centred = np.ravel(value - self.mean)
        return -0.5 * centred @ self.precision @ centred - self._log_volume

    def kl(self, other):
        """Return KL(self || other)."""
        spread = 0.5 * np.sum(other.precision * self.covariance)
        return spread - other.log_prob(self.mean) - self.entropy

    def head(self, length):
        """Return the marginal of the first ``length`` states."""
        size = self.mean.shape[1]
        precision = np.linalg.inv(self.covariance[: length * size, : length * size])
        blocks, times = precision.reshape(length, size, length, size), np.arange(length)
        information = (precision @ self.mean[:length].ravel()).reshape(length, size)
        return DenseGaussian(blocks[times, :, times], blocks[times, :, times - 1], information)
