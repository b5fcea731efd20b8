import numpy as np

from beam_greedi.data.vectors import as_floats


def test_every_half_float_widens_as_numpy_does_it():
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    for some in halves, halves[np.isfinite(halves)], halves.reshape(256, 256)[:100, ::2]:
        assert as_floats(some).tobytes() == some.astype(np.float32).tobytes()
