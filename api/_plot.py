"""`daslice.plot`."""

from collections.abc import Iterable, Mapping

import xarray as xr
from matplotlib.figure import Figure

from daslice.figures.corner import MOST, corner
from daslice.figures.draws import Series, joined, unspaced, variables
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import suggest


def plot(
    result: xr.Dataset, names: str | Iterable[str] | Mapping[str, str] | None = None
) -> Figure:
    """A corner plot of what `infer`, `sample` or `load_traces` returns. Save it with `savefig`.

    `names` chooses up to 16 parameters, as whole variables or elements: ["rate", "offsets[2]"].
    A dict also relabels them: {"x[0]": "rate"}. The default is up to 8, from all variables.
    """
    if not isinstance(result, xr.Dataset) or not {"chain", "draw"} <= set(result.dims):
        raise InputError("plot takes the dataset that infer, sample or load_traces returns")
    if "state_draw" in result.dims and "x" in result.coords:
        result = _at_stored_states(result)
    found = variables(result)
    if not any(values.size for values in joined(found.values()).values()):
        raise InputError("the dataset has no numbers on (chain, draw) to plot")
    return corner(list(found.values())) if names is None else corner(_named(found, names), MOST)


def _at_stored_states(result: xr.Dataset) -> xr.Dataset:
    """Thinned states are a coordinate, and pair up with the quantities at their own draws only."""
    x = result["x"].reset_coords(drop=True).rename(state_draw="draw")
    rest = result.drop_dims("state_draw")
    return xr.merge([x, rest], join="inner", compat="override")


def _named(found: dict[str, Series], names: str | Iterable[str]) -> list[Series]:
    wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else [*names]
    if not wanted:
        raise InputError(f"names must list parameters, such as {list(found)[:2]}, not {names!r}")
    elements, groups = joined(found.values()), []
    for name in map(str, wanted):
        element = name if name in elements else unspaced(name)
        if name not in found and element not in elements:
            hint = suggest(name, [*found, *elements] if len(elements) <= MOST else found)
            raise InputError(f"names: the result has no {name!r}. {hint}")
        group = found[name] if name in found else {name: elements[element]}
        label = str(names.get(name, name)) if isinstance(names, Mapping) else name
        groups.append({label + key.removeprefix(name): values for key, values in group.items()})
    if len(joined(groups)) < sum(map(len, groups)):
        raise InputError(f"names has a parameter or a label twice: {names!r}")
    return groups
