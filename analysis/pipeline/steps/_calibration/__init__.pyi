from .losses import balun_loss as balun_loss
from .losses import network_loss as network_loss
from .losses import table_loss as table_loss
from .receiver import calibrate as calibrate
from .receiver_roles import calibration_of as calibration_of
