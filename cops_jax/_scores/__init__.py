"""Conformity scores. Each is a pytree with the methods of `Score`."""
