from ._basics.facts import Facts as Facts
from ._basics.records import EDGES_SITE as EDGES_SITE
from ._basics.records import Site as Site
from ._basics.records import Stamp as Stamp
from ._basics.spectra import Spectra as Spectra
