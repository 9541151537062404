"""The declaration of every table and view, with the SQL or the journal entries behind it.

Older stock clients read this SQL too. They do not know ``if()`` as it is stored, so use CASE.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
