from .reading import NightFiles as NightFiles
from .records import RunNight as RunNight
from .records import StoredNights as StoredNights
from .verdicts import NightVerdicts as NightVerdicts
