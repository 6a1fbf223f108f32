"""The progress line of `infer`."""

import math
import sys

from tqdm import tqdm

from daslice._progress import _output


class InferenceBar:
    def __init__(self, show: bool) -> None:
        self._bar = tqdm(
            bar_format="{desc}: {n:,} exact calls in {elapsed}{postfix}",
            desc="starting",
            delay=2,
            disable=not show,
            miniters=0,
            **_output(),
        )

    def phase(self, name: str) -> None:
        self._bar.set_description_str(name, refresh=False)
        self._bar.set_postfix_str("", refresh=False)
        self._bar.update(0)

    def calls(self, count: int) -> None:
        self._bar.update(max(count - self._bar.n, 0))

    def reached(self, n_eff: float, seconds_left: float) -> None:
        left = tqdm.format_interval(seconds_left) if seconds_left < math.inf else "?"
        self._bar.set_postfix_str(f"n_eff {n_eff:,.0f}, {left} left", refresh=False)

    def note(self, text: str) -> None:
        tqdm.write(text, file=sys.stderr)

    def close(self) -> None:
        self._bar.close()
