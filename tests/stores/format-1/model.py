import daslice


def build():
    return daslice.Problem(
        lambda h: lambda x: -((x[0] - h) ** 2) - x[1] ** 2, [1.0, 1.0], daslice.Gaussian(0, 1)
    )
