"""Which cases of a test run by default."""

import pytest


def quick(count, cases):
    """The cases of a test, all but the first `count` of which are slow."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [
        pytest.param(*row, marks=[pytest.mark.slow] * (i >= count)) for i, row in enumerate(rows)
    ]
