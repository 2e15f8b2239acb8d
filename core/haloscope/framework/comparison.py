"""A published number beside our own."""

import attrs


@attrs.frozen
class Comparison:
    """One row of ``haloscope validate``.

    Attributes
    ----------
    quantity
        What is compared.
    published, ours, tolerance
        The row passes if the first two differ by no more than the third.
    equation
        What the source's own equation gives, if that is not what it prints. Then this, and not
        `published`, is what `ours` must agree with.
    note
        Anything a reader must know, such as how the number was read.
    """

    quantity: str
    published: float
    ours: float
    tolerance: float
    note: str = ""
    equation: float | None = None

    @property
    def passed(self) -> bool:
        """Whether the numbers agree."""
        expected = self.published if self.equation is None else self.equation
        return bool(abs(self.ours - expected) <= self.tolerance)
