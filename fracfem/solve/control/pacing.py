"""All that the choice of strides remembers."""

from dataclasses import dataclass, field


@dataclass
class Pacing:
    """Plain numbers, which a checkpoint stores."""

    origin: float = 0.0
    """When this epoch began."""
    span: float = 0.0
    """The time over which this epoch's first errors fade. Zero until its first stride is chosen."""
    taken: int = 0
    """Strides in this epoch."""
    size: float = 0.0
    """The next stride, if nothing cuts it short."""
    landmark: float = 0.0
    """The next time at which the memory itself must be right."""
    contrasts: list[float] = field(default_factory=list)
    """For each species, the largest density less the smallest. Empty until a stride is judged."""
    care: float = 1.0
    """By how much strides undercut their allowance, since errors are piling up."""
    wary: float = 0.0
    """The time until which jumps with the unknowns are expected, since one was met."""
    scheme: str = "sdirk4"
    """The scheme in use, if the choice is free."""
    rival: float = 0.0
    """The stride that l1 could take in place of sdirk4."""
    outdone: int = 0
    """For how many strides in a row l1 would have been cheaper."""
    patience: int = 1
    """For how many strides l1 goes on before sdirk4 is tried again."""
    stayed: int = 0
    """Strides since the scheme was chosen."""
