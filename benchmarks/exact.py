"""The exact posterior of a one-dimensional chain, by forward-backward on a fine grid of states."""

import numpy as np
from scipy.stats import norm


def smooth(states, after, sd, seen):
    """Marginals ``(T, states)`` and the log-likelihood, for a standard normal first state.

    A step leads from ``states`` to N(``after``, ``sd``); ``seen`` holds each time's likelihoods.
    """
    width = states[1] - states[0]
    move = width * norm.pdf(states, after[:, None], sd)
    return forward_backward(width * norm.pdf(states), lambda _: move, seen)


def forward_backward(first, move, seen):
    """The same for any ``first`` probabilities, where ``move(i)`` leads from time i to the next."""
    marginals, evidence = np.empty_like(seen), 0.0
    for i, likelihood in enumerate(seen):
        predicted = marginals[i - 1] @ move(i - 1) if i else first
        total = predicted @ likelihood
        marginals[i], evidence = predicted * likelihood / total, evidence + np.log(total)
    later = np.ones(len(first))
    for i in reversed(range(len(seen) - 1)):
        later = move(i) @ (later * seen[i + 1])
        later /= later.max()
        marginals[i] *= later
    return marginals / marginals.sum(1, keepdims=True), evidence


def moments(marginals, values):
    mean = marginals @ values
    return mean, np.sqrt(marginals @ values**2 - mean**2)
