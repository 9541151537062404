from ._plugins import reader as reader
from ._reader import Parsed as Parsed
from ._reader import ReadOptions as ReadOptions
from ._reader import Source as Source
