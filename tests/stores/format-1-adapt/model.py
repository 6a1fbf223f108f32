import daslice


def build():
    def at(h):
        return lambda x: -2 * (x[0] - 1 - h) ** 2 - 8 * (x[1] - x[0] / 2) ** 2

    return daslice.Problem(at, [1.0, 1.0], daslice.Gaussian(0, 1))
