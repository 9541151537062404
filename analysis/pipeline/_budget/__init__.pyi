from .making import make_budget as make_budget
from .making import plan_budget as plan_budget
from .reproducing import is_budget as is_budget
from .reproducing import reproduce_budget as reproduce_budget
from .result import Budget as Budget
from .uncertainties import DEFAULTS_FILE as DEFAULTS_FILE
