"""What people run: the command line, the report, the estimator and the YAML provider."""

import lazy_loader

# The selector is named in __init__.pyi. It is imported on first use, since scikit-learn is an extra.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
