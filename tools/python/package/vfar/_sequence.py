"""Indexing as for a list, and as in NumPy."""

import operator
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeVar, overload

# The default lets `vfar.Dataset` stand for `vfar.Dataset[bytes]`. At run time it would need Python 3.13.
if TYPE_CHECKING:
    import typing_extensions

    Record = typing_extensions.TypeVar("Record", default=bytes)
else:
    Record = TypeVar("Record")


def _is_flag(item: object) -> bool:
    return isinstance(item, bool) or "bool" in str(getattr(item, "dtype", ""))


class Indexed(Sequence[Record]):
    """Records that are read by their numbers, one or many at a time."""

    @abstractmethod
    def _one(self, number: int) -> Record: ...

    @abstractmethod
    def _many(self, numbers: Sequence[int]) -> list[Record]: ...

    @abstractmethod
    def _lacks(self, number: int) -> str: ...

    def _number(self, index: SupportsIndex) -> int:
        number, count = operator.index(index), len(self)
        if not -count <= number < count:
            raise IndexError(self._lacks(number))
        return number % count

    @overload
    def __getitem__(self, index: SupportsIndex) -> Record: ...
    @overload
    def __getitem__(self, index: slice | Iterable[SupportsIndex]) -> list[Record]: ...
    def __getitem__(self, index: SupportsIndex | slice | Iterable[SupportsIndex]) -> Record | list[Record]:
        if isinstance(index, int):
            return self._one(self._number(index))
        if isinstance(index, slice):
            return self._many(range(len(self))[index])
        # Arrays and tensors claim to be both a number and a collection; their `ndim` tells.
        is_many = isinstance(index, Iterable) and getattr(index, "ndim", 1) != 0
        if is_many and not isinstance(index, str | bytes):
            return self.__getitems__(index)  # type: ignore[arg-type]
        return self._one(self._number(index))  # type: ignore[arg-type]

    def __getitems__(self, indices: Iterable[SupportsIndex]) -> list[Record]:
        """The batch look-up, under the name that PyTorch's DataLoader calls."""
        items: list[Any] = indices.tolist() if hasattr(indices, "tolist") else list(indices)
        if items and all(map(_is_flag, items)):
            if len(items) != len(self):
                raise IndexError(f"the mask has {len(items)} flags, for {len(self)} records")
            return self._many([number for number, flag in enumerate(items) if flag])
        numbers, count = list(map(operator.index, items)), len(self)
        if numbers and not 0 <= min(numbers) <= max(numbers) < count:
            numbers = list(map(self._number, numbers))
        return self._many(numbers)
