from .results import astropy_column as astropy_column
from .results import sql_to_arrow as sql_to_arrow
from .results import to_pandas as to_pandas
from .results import to_qtable as to_qtable
from .units import described_schema as described_schema
from .units import distinct_names as distinct_names
from .units import field_note as field_note
from .units import unit_of as unit_of
