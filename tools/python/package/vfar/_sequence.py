"""Indexing by an integer, a slice, a list of indices or a boolean mask, as in NumPy."""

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


def _is_boolean(item: object) -> bool:
    return isinstance(item, bool) or "bool" in str(getattr(item, "dtype", ""))


class Indexed(Sequence[Record]):
    """The base of `Lines` and `Dataset`. It turns every kind of index into checked record numbers."""

    @abstractmethod
    def _get_one(self, number: int) -> Record: ...

    @abstractmethod
    def _get_many(self, numbers: Sequence[int]) -> list[Record]: ...

    @abstractmethod
    def _out_of_range_message(self, number: int) -> str: ...

    def _number(self, index: SupportsIndex) -> int:
        number = operator.index(index)
        count = len(self)
        if not -count <= number < count:
            raise IndexError(self._out_of_range_message(number))
        return number % count

    @overload
    def __getitem__(self, index: SupportsIndex) -> Record: ...
    @overload
    def __getitem__(self, index: slice | Iterable[SupportsIndex]) -> list[Record]: ...
    def __getitem__(self, index: SupportsIndex | slice | Iterable[SupportsIndex]) -> Record | list[Record]:
        if isinstance(index, int):
            return self._get_one(self._number(index))
        if isinstance(index, slice):
            return self._get_many(range(len(self))[index])
        # Arrays and tensors are both iterable and usable as an integer. With `ndim` 0 they are one index.
        is_many = isinstance(index, Iterable) and getattr(index, "ndim", 1) != 0
        if is_many and not isinstance(index, str | bytes):
            return self.__getitems__(index)  # type: ignore[arg-type]
        return self._get_one(self._number(index))  # type: ignore[arg-type]

    def __getitems__(self, indices: Iterable[SupportsIndex]) -> list[Record]:
        """Reads a batch of records. PyTorch's DataLoader calls this method if it exists."""
        items: list[Any] = indices.tolist() if hasattr(indices, "tolist") else list(indices)
        if items and all(map(_is_boolean, items)):
            if len(items) != len(self):
                raise IndexError(f"the mask has {len(items)} flags, for {len(self)} records")
            return self._get_many([number for number, flag in enumerate(items) if flag])
        numbers = list(map(operator.index, items))
        if numbers and not 0 <= min(numbers) <= max(numbers) < len(self):
            numbers = list(map(self._number, numbers))
        return self._get_many(numbers)
