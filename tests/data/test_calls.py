"""The mark of a method that takes one series."""

from functools import partial

from qavg.data.entry_point import series_method, takes_series


def test_a_marked_function_is_itself_and_is_seen_through_a_partial():
    def method(y, tau, max_lag=1):
        return max_lag

    assert not takes_series(method)
    assert not takes_series(partial(method, max_lag=2))
    assert series_method(method) is method
    assert method.takes_series is True
    assert takes_series(method)
    assert takes_series(partial(method, max_lag=2))
