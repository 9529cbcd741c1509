"""The figures in the paper's tables."""

from examples.simulation_study.scenarios import Scenario

N_REPLICATIONS = 50
ROUNDING = 0.00005  # the errors are printed to four decimals

# Each row runs over T = 5, 10, 15 at Overlap 1, and then at Overlap 2.
_MSE = {
    ("EII-II", 2): {
        "mean": (0.0083, 0.0040, 0.0024, 0.0063, 0.0033, 0.0023),
        "row_cov": (0.0020, 0.0016, 0.0007, 0.0016, 0.0012, 0.0007),
        "initial": (0.0026, 0.0029, 0.0023, 0.0024, 0.0029, 0.0023),
        "transition": (0.0013, 0.0004, 0.0004, 0.0010, 0.0005, 0.0004),
    },
    ("EII-II", 4): {
        "mean": (0.0164, 0.0084, 0.0055, 0.0135, 0.0069, 0.0044),
        "row_cov": (0.0029, 0.0010, 0.0007, 0.0024, 0.0013, 0.0010),
        "initial": (0.0022, 0.0017, 0.0022, 0.0017, 0.0021, 0.0020),
        "transition": (0.0009, 0.0006, 0.0004, 0.0009, 0.0004, 0.0003),
    },
    ("VVE-VE", 2): {
        "mean": (0.0052, 0.0024, 0.0015, 0.0033, 0.0017, 0.0012),
        "row_cov": (0.0021, 0.0010, 0.0006, 0.0014, 0.0008, 0.0005),
        "col_cov": (0.0028, 0.0014, 0.0009, 0.0020, 0.0008, 0.0007),
        "initial": (0.0042, 0.0032, 0.0030, 0.0029, 0.0030, 0.0020),
        "transition": (0.0010, 0.0007, 0.0003, 0.0009, 0.0005, 0.0004),
    },
    ("VVE-VE", 4): {
        "mean": (0.0176, 0.0092, 0.0050, 0.0094, 0.0050, 0.0035),
        "row_cov": (0.0110, 0.0049, 0.0032, 0.0058, 0.0030, 0.0022),
        "col_cov": (0.0076, 0.0038, 0.0023, 0.0041, 0.0026, 0.0016),
        "initial": (0.0030, 0.0021, 0.0024, 0.0020, 0.0024, 0.0021),
        "transition": (0.0011, 0.0006, 0.0005, 0.0007, 0.0005, 0.0003),
    },
}
_TRUE_STRUCTURES = {
    ("EII-II", 2): (47, 48, 48, 49, 49, 47),
    ("EII-II", 4): (46, 50, 50, 50, 50, 49),
    ("VVE-VE", 2): (45, 49, 48, 48, 49, 48),
    ("VVE-VE", 4): (47, 49, 50, 50, 50, 50),
}
_SEQUENTIAL_SECONDS = {
    ("EII-II", 2): (82.38, 159.96, 252.27, 41.37, 78.03, 103.66),
    ("EII-II", 4): (346.51, 753.71, 1236.52, 89.32, 176.54, 259.24),
    ("VVE-VE", 2): (103.31, 199.63, 301.53, 43.19, 84.66, 123.98),
    ("VVE-VE", 4): (473.74, 1018.19, 1551.68, 116.69, 270.18, 380.48),
}


def mse(scenario: Scenario) -> dict[str, float]:
    """Return the mean squared error of each parameter that the model estimates."""
    return {name: row[_column(scenario)] for name, row in _MSE[scenario[:2]].items()}


def n_true_structures(scenario: Scenario) -> int:
    """Return in how many of the 50 data sets BIC chose the true structure."""
    return _TRUE_STRUCTURES[scenario[:2]][_column(scenario)]


def seconds(scenario: Scenario) -> float:
    """Return the time to fit the 98 structures one after another, at the true K."""
    return _SEQUENTIAL_SECONDS[scenario[:2]][_column(scenario)]


def _column(scenario: Scenario) -> int:
    return 3 * (scenario.overlap - 1) + (5, 10, 15).index(scenario.n_times)
