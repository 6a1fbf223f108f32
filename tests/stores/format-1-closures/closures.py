"""The stores beside this file are a released format. Never write them again, nor edit `build`.

A fingerprint covers bytecode, so each version of Python has its own store.
"""

import numpy as np

import daslice

KEYS = {"h": [0.5], "h_ref": 0.0, "seeds": 2, "draws": 40, "burn_in": 10}


def build():
    rows, unused = np.array([[1.0, 0.5], [0.0, 2.0]]), daslice.UMBridge("http://localhost", "m")

    def at(h):
        if h < 0:
            return unused
        return daslice.linear_model(rows, lambda y: -(y - h) @ (y - h))

    return daslice.Problem(at, [1.0, 1.0], daslice.Gaussian(0, [1, 2]), {"sum": lambda x: x.sum()})
