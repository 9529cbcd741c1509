"""A stand-in for a call that the operating system refuses."""

import os


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail
