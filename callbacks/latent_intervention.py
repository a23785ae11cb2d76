"""MIP's intervention. It is defined beside the models, because MIP trains with it by default."""

from models.training.latent_intervention import LatentIntervention

__all__ = ["LatentIntervention"]
