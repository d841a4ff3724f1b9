"""A table as it was read, and the uses that its layout allows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from thiele.tables.life_table import BadTableError, LifeTable
from thiele.tables.lookup import Lookup
from thiele.tables.scale import Scale


@dataclass(frozen=True, eq=False)
class Table:
    """`not_life`, `not_lookup` and `not_scale` are the fault and remedy to give if it is put to that use."""

    source: str
    life: LifeTable | None = None
    lookup: Lookup | None = None
    not_life: tuple[str, str] = ("it is a lookup table", "a mortality table is headed `x qx` or `x lx`")
    not_lookup: tuple[str, str] | None = None
    not_scale: tuple[str, str] | None = None

    def closed(self) -> Self:
        if self.life is None:
            raise BadTableError(f"only a mortality table can be `closed`, and {self.not_life[0]}", self.not_life[1])
        return replace(self, life=self.life.closed())

    @cached_property
    def scale(self) -> Scale:
        if self.not_scale or self.lookup is None:
            raise BadTableError(*self.not_scale or ("it is a mortality table", "name an improvement scale"))
        return Scale.of(self.lookup)
