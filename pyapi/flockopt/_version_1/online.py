"""Online learners of version 1, with their noise and sampling."""

import math

from flockopt._stored import Record
from flockopt._version_1.old import Old
from flockopt.online import AdversarialNoise, WhiteNoise


def _noise(old: Old) -> Record:
    return {"size": old._size, "relative": old._relative, "decay": old._decay}


def _learner(old: Old) -> Record:
    settings, vectors = old._settings, old._vectors
    noise, (regularizer, constraint, *_) = settings["noise"], old._operator.arguments
    model = WhiteNoise if noise["white"] else AdversarialNoise
    return {
        "x": vectors[0].reshape(old._shape),
        "nit": old._nit.item(),
        "step_size": settings["step"] if settings["step"] < math.inf else None,
        "default_step": old._measuring,
        "constraint": constraint,
        "regularizer": regularizer,
        "prediction": settings["prediction"],
        "decay": settings["decay"],
        "sample_size": old._sample_size,
        "noise": model(noise["size"], relative=noise["relative"], decay=noise["decay"]),
        "key": noise["key"],
        "predictor": {
            "x_before_prediction": vectors[1],
            "drift": vectors[2],
            "last_correction": vectors[3],
            "correction_moments": vectors[5:].ravel()[:2],
        },
    }


RECORDS = {
    "AdversarialNoise": _noise,
    "GradientNoise": _noise,
    "GrowingSample": lambda old: {"rate": old._rate},
    "OnlineGradientDescent": _learner,
    "ProportionalNoise": lambda old: {"relative": old._relative},
    "WhiteNoise": _noise,
}
