from ._fetch import fetch as fetch
from ._publish import Publication as Publication
from ._publish import publish_release as publish_release
