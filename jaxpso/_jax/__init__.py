"""Helpers around JAX: pytrees, sharding, caches, settings and hints to the compiler."""
