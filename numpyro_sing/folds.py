"""Masks for ``SING.cross_validate``."""

from ._validation import neurons, rolling_origins, subjects

__all__ = ["neurons", "rolling_origins", "subjects"]
