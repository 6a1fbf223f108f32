"""Imported by the fork server alone, so that each process of a chain finds Numba ready."""

from numba.core.registry import cpu_target

cpu_target.typing_context.refresh()
cpu_target.target_context.refresh()
