from .fit import sky_model_of as sky_model_of
from .fit import weights_and_covariance as weights_and_covariance
