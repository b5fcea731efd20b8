"""GreeDi and its parts, as Beam transforms."""

import lazy_loader

# The public names are listed in __init__.pyi. Beam is imported only on their first use, after the options are checked.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
