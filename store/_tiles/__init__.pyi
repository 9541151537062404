from ._block import check_tiles as check_tiles
from ._footer import TILE_CHANNELS as TILE_CHANNELS
from ._read import iter_integers as iter_integers
from ._read import iter_powers as iter_powers
from ._vectors import LANES as LANES
from ._vectors import widen_eight as widen_eight
from ._write import TileWriter as TileWriter
