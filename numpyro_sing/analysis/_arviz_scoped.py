"""ArviZ 0.x's container, for names with slashes. Import it only under that version."""

from __future__ import annotations

from arviz import InferenceData
from xarray import DataTree

from ._arviz_names import without_slashes


class ScopedInferenceData(InferenceData):
    """Keeps the names that ``handlers.scope`` gave, and writes "." where "/" is refused."""

    def _dotted(self) -> InferenceData:
        return InferenceData(attrs=self.attrs, **without_slashes(self))  # type: ignore[arg-type]

    def to_netcdf(self, *args: object, **kwargs: object) -> str:
        return self._dotted().to_netcdf(*args, **kwargs)  # type: ignore[arg-type]

    def to_datatree(self) -> DataTree:
        return self._dotted().to_datatree()
