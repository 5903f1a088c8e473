import numpy as np


def model(y):
    return 1 / (2 + np.sin(2 * np.pi * y) @ [0.5, 0.25, 0.125])
