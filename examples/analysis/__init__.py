"""The steps of `examples/application.py`: options, reading, the models to try, and the output."""
