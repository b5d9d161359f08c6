"""Names of the data that the runtime, not the user, gives to kernels."""

RESERVED_PREFIX = "hybridc."
PATCH_FRAME = RESERVED_PREFIX + "patch_frame"  # on each cell, the centre and the scaled axes of its patch
SHIFT = RESERVED_PREFIX + "shift"  # an eigenproblem assembles a - shift * m
INITIAL = RESERVED_PREFIX + "initial."  # followed by a field's name: its first guess in Newton's method
TIME = RESERVED_PREFIX + "time"
RATE = RESERVED_PREFIX + "rate"  # a scheme writes dy/dt as rate * y - history
EXPLICIT = RESERVED_PREFIX + "explicit"  # the weight of explicit terms: 1, or 0 in a stage that leaves them out
