import os

# Before numpy loads: tests run in parallel, where idle BLAS threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
