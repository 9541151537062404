"""From a recipe to the products to make: checks, chosen inputs and product ids."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
