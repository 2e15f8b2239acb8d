import os
import sys

import pytest

from haloscope.basics.parallel.processes import forked


def test_the_results_come_in_order_from_several_processes():
    found = forked([lambda i=i: (i, os.getpid()) for i in range(7)], 3)
    assert [i for i, _ in found] == list(range(7))
    assert len({pid for _, pid in found}) == (3 if sys.platform == "linux" else 1)


def test_an_error_in_a_copy_is_raised_and_a_lost_copy_costs_nothing():
    with pytest.raises(ZeroDivisionError):
        forked([lambda: 1, lambda: 1 / 0], 2)
    own = os.getpid()
    assert forked([lambda: 1, lambda: 2 if os.getpid() == own else os._exit(1)], 2) == [1, 2]


def test_more_jobs_than_tickets():
    assert forked([lambda i=i: i for i in range(5000)], 3) == list(range(5000))
