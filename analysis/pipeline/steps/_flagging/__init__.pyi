from .listed_times import SAME_STAMP as SAME_STAMP
from .listed_times import parse_night as parse_night
from .marks import FlagMark as FlagMark
from .marks import mark_of as mark_of
from .reasons import reasons_by_row as reasons_by_row
from .verdicts import below as below
