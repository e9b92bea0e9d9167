"""Immutable dataclasses that JAX can trace."""

import dataclasses
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Turn a class into a frozen dataclass and register it with JAX."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class FieldsAsLeaves:
    """For a dataclass that checks its fields when a user builds it, and is registered with its keys."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self.__dataclass_fields__], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Any:
        """JAX may put anything in place of the arrays, so nothing is checked."""
        tree = object.__new__(cls)
        vars(tree).update(zip(cls.__dataclass_fields__, leaves, strict=True))
        return tree


def is_traced(*values: Any) -> bool:
    """Whether any of these pytrees holds a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_key(value: Any) -> bool:
    """Whether an array, or the type of one, holds random keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
