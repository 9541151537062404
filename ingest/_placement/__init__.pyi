from .occurrences import occurrence_of as occurrence_of
from .placer import Placement as Placement
from .placer import Placer as Placer
from .placer import supersession as supersession
from .places import PlaceIndex as PlaceIndex
from .places import files_begun_with as files_begun_with
from .trees import set_apart as set_apart
