"""`make test-network`: runs this folder's tests in network namespaces of their own."""

import sys

import pytest

from benches import network

network.enter_own_network("tests.network")
sys.exit(pytest.main(["-q", "-rs", "tests/network", *sys.argv[1:]]))
