"""The failures that a user can mend. Each message says how."""


class InputError(ValueError):
    """The data or the options are wrong."""


class SetupError(RuntimeError):
    """The machine or the session lacks something: Java, the GraphFrames jar, a package."""


class OvertakenError(InputError):
    """Another run changed the state first. Unlike other refusals, a retry mends it."""
