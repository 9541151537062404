from .declaring import kernel_helper as kernel_helper
from .declaring import kernel_intrinsic as kernel_intrinsic
from .kernels import kernel as kernel
