"""Each part of the model in PyMC: its prior, and the transform in whose coordinates NUTS moves it.

A transform is centred on a reference point, such as a fit, and scaled by the rough posterior
standard deviations there. So the data's units do not matter to a sampler, its random jitter of ±1
stays near that point, and rotations start far from their symmetries. It changes no distribution.
"""
