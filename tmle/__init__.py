"""Targeted estimation of E[E[f(O) | a, W]] and of the effects made from it."""

import lazy_loader

# Names load on first use, so that the commands answer --help at once. __init__.pyi lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
