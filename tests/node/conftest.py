from tests.recovery.conftest import engine, make_network, net

__all__ = ["engine", "make_network", "net"]
