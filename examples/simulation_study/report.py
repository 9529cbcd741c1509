"""The study's results beside the paper's, as Markdown."""

from collections.abc import Mapping
from statistics import fmean

from examples.simulation_study import published
from examples.simulation_study.errors import Mse, errors_with_known_states, squared_errors
from examples.simulation_study.scenarios import DataSet, Scenario
from examples.simulation_study.tables import grid, table
from examples.simulation_study.trials import SEARCHES, Record

Records = Mapping[DataSet, Record]
Cells = dict[tuple[Scenario, str], Mse]

_SYMBOLS = {"mean": "M", "row_cov": "Σ", "col_cov": "Ψ", "initial": "π", "transition": "Π"}
_IN_ASCII = str.maketrans(
    {"Σ": "Sigma", "Ψ": "Psi", "π": "pi", "Π": "Pi", "×": "x", "±": "+/-", "▲": "^", "▼": "v"}
)
_SCALE = 10_000
_Z_LIMIT = 2.0
_BIC_TIE = 0.01


def of_fits(records: Records) -> str:
    """Report the errors of the estimates, and the models that BIC chose."""
    scenarios = _by_scenario(records)
    cells: Cells = {}
    for scenario, group in scenarios.items():
        truth = scenario.truth()
        errors = [squared_errors(record["params"], truth) for record in group.values()]
        cells |= {(scenario, p): Mse.of([e[p] for e in errors]) for p in published.mse(scenario)}
    return "\n\n".join(
        [
            f"Mean squared errors × {_SCALE:,}: ours ± its standard error (the paper's). ▲ and ▼ "
            f"mark those above and below the paper's by over {_Z_LIMIT:g} standard errors of the "
            "difference.",
            *(
                _mse_table(cells, structure)
                for structure in sorted({s.structure for s in scenarios})
            ),
            _higher_cells(cells, scenarios),
            _choices(scenarios),
            _misses(records),
        ]
    )


def of_times(records: Records) -> str:
    """Report the mean time for 98 models."""
    cells = {}
    for scenario, group in _by_scenario(records).items():
        model = scenario.structure, scenario.n_states
        cells[(*model, "The paper's R code"), scenario] = f"{published.seconds(scenario):.0f}"
        for search in SEARCHES:
            seconds = fmean(record[search] for record in group.values())
            cells[(*model, f'`search="{search}"`'), scenario] = f"{seconds:.2f}"
    caption = "Seconds to fit 98 models on one core. Ours are CPU time, and the machines differ."
    return f"{caption}\n\n{grid(['Model', 'K', 'Fitted by'], cells)}"


def encodable(text: str, encoding: str) -> str:
    """Spell out a report's symbols if `encoding` lacks any of them."""
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_IN_ASCII)
    return text


def _by_scenario(records: Records) -> dict[Scenario, dict[DataSet, Record]]:
    groups: dict[Scenario, dict[DataSet, Record]] = {}
    for data_set, record in records.items():
        groups.setdefault(data_set.scenario, {})[data_set] = record
    return groups


def _shown(mse: Mse) -> str:
    return f"{_SCALE * mse.value:.1f} ± {_SCALE * mse.standard_error:.1f}"


def _mse_table(cells: Cells, structure: str) -> str:
    texts = {}
    for (scenario, name), mse in cells.items():
        if scenario.structure == structure:
            printed = published.mse(scenario)[name]
            z = mse.z_score(printed)
            mark = " ▲" if z > _Z_LIMIT else " ▼" if z < -_Z_LIMIT else ""
            labels = f"K={scenario.n_states}", _SYMBOLS[name]
            texts[labels, scenario] = f"{_shown(mse)} ({_SCALE * printed:.0f}){mark}"
    return grid([structure, "Parameter"], texts)


def _higher_cells(cells: Cells, scenarios: Mapping[Scenario, Records]) -> str:
    """Set each error that is above the paper's beside the error with the states known."""
    z_scores = {(s, name): mse.z_score(published.mse(s)[name]) for (s, name), mse in cells.items()}
    higher = [cell for cell, z in z_scores.items() if z > _Z_LIMIT]
    n_lower = sum(z < -_Z_LIMIT for z in z_scores.values())
    summary = (
        f"Of {len(cells)} errors, {len(cells) - len(higher) - n_lower} are within sampling error "
        f"of the paper's, {n_lower} lower and {len(higher)} higher."
    )
    rows = []
    for scenario, name in higher:
        known = Mse.of([errors_with_known_states(each)[name] for each in scenarios[scenario]])
        printed = f"{_SCALE * published.mse(scenario)[name]:.0f}"
        ours, z = _shown(cells[scenario, name]), f"{z_scores[scenario, name]:.1f}"
        rows.append([*scenario, _SYMBOLS[name], printed, ours, z, _shown(known)])
    header = ["Model", "K", "Overlap", "T", "Parameter", "Paper", "Ours", "z", "States known"]
    return f"{summary}\n\n{table(header, rows)}" if rows else summary


def _winner(record: Record) -> tuple[str, int]:
    return record["leaders"][0]["structure"], record["leaders"][0]["n_states"]


def _choices(scenarios: Mapping[Scenario, Records]) -> str:
    texts, n_sizes, n_models = {}, 0, 0
    for scenario, group in scenarios.items():
        winners = [_winner(record) for record in group.values()]
        n_sizes += sum(n_states == scenario.n_states for _, n_states in winners)
        n_models += (n_right := winners.count(scenario[:2]))
        texts[scenario[:2], scenario] = f"{n_right} ({published.n_true_structures(scenario)})"
    return (
        f"Of {sum(map(len, scenarios.values())):,} data sets, BIC finds the true number of states "
        f"in {n_sizes:,}, and the true structure with it in {n_models:,}. By scenario, out of "
        f"{len(winners)} (the paper's, out of {published.N_REPLICATIONS}):\n\n"
        f"{grid(['Model', 'K'], texts)}"
    )


def _misses(records: Records) -> str:
    """Tell a choice that BIC really prefers from a failure to find the true model's optimum."""
    leads: dict[tuple[str, int, str, int], list[float]] = {}
    for data_set, record in records.items():
        if _winner(record) != data_set.scenario[:2]:
            lead = record["bic_from_truth"] - record["leaders"][0]["bic"]
            leads.setdefault((*data_set.scenario[:2], *_winner(record)), []).append(lead)
    earned = [lead > 0 for group in leads.values() for lead in group]
    n_short = sum(each["bic"] > each["bic_from_truth"] + _BIC_TIE for each in records.values())
    summary = (
        f"The true model was also fitted from the true parameters. That beats the search by over "
        f"{_BIC_TIE} in BIC on {n_short} of the {len(records):,} data sets. The winner has a lower "
        f"BIC than that fit in {sum(earned)} of the {len(earned)} misses."
    )
    header = ["True model", "K", "Winner", "Its K", "Data sets", "Largest lead in BIC"]
    rows = [[*models, len(group), f"{max(group):.2f}"] for models, group in sorted(leads.items())]
    return f"{summary}\n\n{table(header, rows)}" if rows else summary
