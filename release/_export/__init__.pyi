from ._csv import write_csv as write_csv
from ._export import Exporter as Exporter
from ._export import Request as Request
from ._fits import write_fits as write_fits
from ._output import whole_file as whole_file
from ._units import unit_of as unit_of
