"""The ``Archive`` class, assembled from a small class for each kind of work."""

from edges_archive._archive._exporting import Exporting
from edges_archive._archive._ingesting import Ingesting
from edges_archive._archive._keeping import Keeping
from edges_archive._archive._loading import Loading
from edges_archive._archive._querying import Querying
from edges_archive._archive._releasing import Releasing
from edges_archive._archive._reporting import Reporting
from edges_archive._archive._running import Running
from edges_archive._archive._scrutinising import Scrutinising


class Archive(
    Querying, Ingesting, Loading, Running, Scrutinising, Reporting, Exporting, Releasing, Keeping
):
    """An archive, or a release, which can only be read.

    ``create=True`` makes the archive if need be. ``as_of`` shows it as it was after that commit.
    """
