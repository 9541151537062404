from .coarse import CoarseCycle as CoarseCycle
from .coarse import CoarseSpectra as CoarseSpectra
from .stored import QUICKLOOK as QUICKLOOK
from .stored import lacks_quicklook as lacks_quicklook
from .stored import quicklook_of as quicklook_of
from .stored import quicklook_table as quicklook_table
