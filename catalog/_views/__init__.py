"""The declaration of every table and view, with the SQL or the journal entries behind it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
