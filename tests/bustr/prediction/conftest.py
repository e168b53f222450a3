from tests.bustr.prediction.shore import shore

__all__ = ["shore"]
