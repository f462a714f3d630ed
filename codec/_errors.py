"""The errors that the codec raises. Each message is one line that names the cause."""


class CodecError(Exception):
    """Base of every error that codedcache raises on purpose."""


class InputError(CodecError, ValueError):
    """An argument or an input file cannot be used: an unknown name, a negative size."""


class FormatError(CodecError, ValueError):
    """Bytes that should be a manifest, a cache or a broadcast are damaged or something else."""


class VersionError(FormatError):
    """The data is in a format version that this release cannot read."""


class MismatchError(CodecError):
    """Inputs that are each sound do not belong together."""


class DigestError(CodecError):
    """Decoding gave bytes that are not the file in the manifest."""


class LimitError(CodecError):
    """The job exceeds a format limit or the memory of this machine."""


class OutputError(CodecError):
    """An output cannot be written. Whatever was at its path is unchanged."""
