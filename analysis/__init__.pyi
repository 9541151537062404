from ._basics.facts import Facts as Facts
from ._basics.spectra import EDGES_SITE as EDGES_SITE
from ._basics.spectra import Site as Site
from ._basics.spectra import Spectra as Spectra
from ._basics.spectra import Stamp as Stamp
