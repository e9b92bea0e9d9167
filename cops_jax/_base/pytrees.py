"""Immutable dataclasses that JAX can trace, and the annotations that put shapes into signatures.

The annotations are jaxtyping's if that was imported first, as in a test that checks every shape.
Anyone else is spared its import time.
"""

import dataclasses
import sys
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

AnyArray: TypeAlias = Any
"""A NumPy array or a JAX one. A union of the two would leave no operation that a type checker accepts for both."""

if TYPE_CHECKING or "jaxtyping" in sys.modules:
    from jaxtyping import Bool, Float, Int, Shaped, UInt
else:

    class Shaped:
        def __class_getitem__(cls, array_and_shape: tuple[type, str]) -> Any:
            return Annotated[array_and_shape]

    Bool = Float = Int = UInt = Shaped

__all__ = [
    "AnyArray",
    "Bool",
    "FieldsAsLeaves",
    "Float",
    "Int",
    "Shaped",
    "UInt",
    "is_key",
    "is_traced",
    "pytree",
    "static",
]


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Turn a class into a frozen dataclass and register it with JAX."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class FieldsAsLeaves:
    """A base for dataclasses that check their fields when a user builds them, but not when JAX does."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self.__dataclass_fields__], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Any:
        """JAX may put anything in place of the arrays, so nothing is checked."""
        tree = object.__new__(cls)
        vars(tree).update(zip(cls.__dataclass_fields__, leaves, strict=True))
        return tree


def is_traced(*values: object) -> bool:
    """Whether any of these pytrees holds a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_key(value: object) -> bool:
    """Whether an array, or the type of one, holds random keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
