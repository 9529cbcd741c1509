"""The checks of a fit, as one table."""

import numpy as np
import pandas as pd

from pm_mvhmm.results.checks.independence import check_independence
from pm_mvhmm.results.checks.memory import check_memory
from pm_mvhmm.results.checks.separability import check_separability
from pm_mvhmm.results.checks.standardised import by_state
from pm_mvhmm.results.checks.tails import check_tails
from pm_mvhmm.results.checks.transitions import check_transitions
from pm_mvhmm.results.checks.unit_differences import check_unit_differences
from pm_mvhmm.results.evaluation import Evaluation


def check_table(fitted: Evaluation, cluster: str | None) -> pd.DataFrame:
    """Check a model at its estimate, on the panel that it was `fitted` to."""
    log_filtered = fitted.pairs.log_filter()[0]
    states = list(by_state(fitted.pairs, np.exp(log_filtered)))
    memory = check_memory(fitted, states)
    findings = {
        "memory": memory,
        "tails": check_tails(fitted, states),
        "separability": check_separability(fitted, states),
        "constant_transitions": check_transitions(fitted, log_filtered),
        "independence": check_independence(fitted, cluster),
        "unit_differences": check_unit_differences(fitted, states, memory),
    }
    rows = [(each.statistic, each.passed, each.advice) for each in findings.values()]
    index = pd.Index(list(findings), name="check")
    return pd.DataFrame(rows, index, ["statistic", "passed", "advice"])
