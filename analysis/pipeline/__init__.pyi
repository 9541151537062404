from ._definition.checks import Needs as Needs
from ._definition.checks import warn as warn
from ._definition.cycles import Cycles as Cycles
from ._definition.inputs import File as File
from ._definition.inputs import Tables as Tables
from ._definition.output import Output as Output
from ._definition.settings import Settings as Settings
from ._definition.step import step as step
