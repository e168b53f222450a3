from tests.bustr.serving.shore import shore

__all__ = ["shore"]
