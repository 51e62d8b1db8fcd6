"""Pickles of a solver or prox that holds a user's function may name this module."""

from graal_jax._pytrees._node import Function

__all__ = ["Function"]
