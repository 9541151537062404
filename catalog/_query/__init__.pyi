from .connection import Connection as Connection
from .connection import QueryLimitError as QueryLimitError
from .connection import QueryLimits as QueryLimits
from .connection import new_connection as new_connection
from .messages import cause_of as cause_of
from .result import QueryResult as QueryResult
from .session import Parameters as Parameters
from .session import Session as Session
