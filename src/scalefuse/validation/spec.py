"""The job file's [validation] section."""

from scalefuse.settings import Settings


class Validation(Settings):
    """What `scalefuse validate` holds out."""
