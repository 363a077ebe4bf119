"""Super Learner: cross-validated ensembles of regressions and classifiers."""

import lazy_loader

# Names load on first use, so that the commands answer --help at once. __init__.pyi lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
