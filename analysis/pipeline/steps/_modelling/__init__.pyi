from .fit import sky_model_of as sky_model_of
