"""Keys for the Threefry hash of `uniforms`."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def _wrap(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def as_threefry(key: Array) -> Array:
    """A typed Threefry key derived from a key of any kind."""
    return _wrap(jax.random.bits(key, (2,), jnp.uint32))


def _scramble(x: Array) -> Array:
    """The finaliser of MurmurHash3."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@jax.jit
def subkey(key: Array, index: ArrayLike) -> Array:
    """Like `jax.random.fold_in`, at a fraction of its compile time.

    Threefry's streams are independent for any two different keys, so a subkey need only be new.
    """
    low, high = jax.random.key_data(key)
    low ^= _scramble(high + jnp.uint32(0x9E3779B9) * (jnp.uint32(index) + 1))
    high ^= _scramble(low)
    return _wrap(jnp.stack([low + _scramble(high), high]))


def split(key: Array) -> tuple[Array, Array]:
    """Two subkeys."""
    return subkey(key, 0), subkey(key, 1)
