"""The folder beside this file is a released format. Never write it again, nor edit this model.

It holds a finished run to an n_eff of 100, and the evaluations of an extension that was killed.
"""

from scipy import stats

PRIOR = {"rate": stats.gamma(3), "shift": stats.norm([0, 1], 1)}


def log_likelihood(p):
    return -p["rate"] - p["shift"] @ p["shift"] / 2
