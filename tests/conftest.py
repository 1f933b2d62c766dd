"""What all tests share."""

import warnings

import pytest


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ's first import of a day writes a stamp through one temporary name, so racing workers can crash."""
    with warnings.catch_warnings(action="ignore"):
        import arviz  # noqa: F401


def pytest_configure(config):
    """Many tests sample briefly, or badly on purpose."""
    config.addinivalue_line("filterwarnings", "ignore:The draws of .* have not converged")
