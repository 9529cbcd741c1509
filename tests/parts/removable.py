"""The parts that can be taken out of the package: their own files, and what registers them."""

from typing import NamedTuple


class Part(NamedTuple):
    files: list[str]
    registered: dict[str, list[str]]  # in each other file, the lines to delete
    arguments: list[str]  # of `fit`, that ask for it
    variables: list[str]  # of `Fit.params`
    words: str  # a pattern by which the source of a test names it
    emission: str = ""


PARTS = {
    "lags": Part(
        ["model/terms/lags.py", "bayes/parts/lags.py"],
        {
            "model/terms/__init__.py": ["from pm_mvhmm.model.terms.lags import Lags", "    Lags,"],
            "bayes/parameters.py": [
                "from pm_mvhmm.bayes.parts.lags import lag_recipes",
                '    "lags": lag_recipes,',
            ],
        },
        ["lags"],
        ["lag_slope", "row_lag", "col_lag"],
        r"\blags?\b|\blag_|_lag\b",
    ),
    "logits": Part(
        [
            "model/terms/logits",
            "ecm/degeneracy/separation.py",
            "bayes/parts/logit.py",
            "plots/transition_effects.py",
        ],
        {
            "model/terms/__init__.py": [
                "from pm_mvhmm.model.terms.logits.term import InitialLogit, TransitionLogit",
                "    InitialLogit,",
                "    TransitionLogit,",
            ],
            "ecm/search/final_estimates.py": [
                "from pm_mvhmm.ecm.degeneracy.separation import judge_separation",
                "    judge_separation,",
            ],
            "bayes/parameters.py": [
                "from pm_mvhmm.bayes.parts.logit import logit_recipes",
                '    "initial_covariates": logit_recipes,',
                '    "transition_covariates": logit_recipes,',
            ],
            "plots/transitions.py": [
                "from pm_mvhmm.plots.transition_effects import plot_effect",
                "    if covariate is not None:",
                "        return plot_effect(Layout(ax, width), fit, covariate, posterior, prob)",
            ],
        },
        ["transition_covariates", "initial_covariates"],
        ["transition_slope", "initial_slope"],
        r"(transition|initial)_(covariate|slope)|\bcovariate=",
    ),
    "t": Part(
        ["model/families/student.py"],
        {
            "model/families/__init__.py": [
                "from pm_mvhmm.model.families.student import FAMILY as STUDENT",
                "    STUDENT,",
            ]
        },
        [],
        ["nu"],
        r"""["']t["']|\bnu\b""",
        emission="t",
    ),
}
