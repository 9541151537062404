from .chosen_nights import _listed as _listed
from .verdicts import below as below
