"""A small synthetic PEtab problem: A decays at the rate k, from a value that a condition sets."""

import crnflow as cf

FIRST = {
    "problem.yaml": """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
""",
    "parameters.tsv": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
k|log10|0.01|10|0.5|1
scale|lin|0.1|10|2|1
sigma|log10|0.001|10|0.25|1
low|lin|||1.5|0
""",
    "conditions.tsv": "conditionId|A\nlittle|low\nmuch|4\n",
    "observables.tsv": "observableId|observableFormula|noiseFormula\n"
    "seen|observableParameter1_seen * A|noiseParameter1_seen\n",
    "measurements.tsv": """observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters
seen|little|1|1.9|scale|sigma
seen|little|2|1.0|scale|sigma
seen|much|1|4.7|scale|sigma
seen|much|3|1.9|scale|sigma
seen|much|2|1.4|1|0.5
""",
}
SECOND = FIRST | {
    "problem.yaml": """format_version: 2.0.0
model_files: {model: {location: model.xml, language: sbml}}
parameter_files: [parameters.tsv]
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
""",
    "conditions.tsv": "conditionId|targetId|targetValue\nlittle|A|low\nmuch|A|4\n",
    "experiments.tsv": "experimentId|time|conditionId\nlittle|0|little\nmuch|0|much\n",
    "observables.tsv": "observableId|observableFormula|noiseFormula|observablePlaceholders|noisePlaceholders\n"
    "seen|s * A|sd|s|sd\n",
    "measurements.tsv": FIRST["measurements.tsv"].replace("simulationConditionId", "experimentId"),
}


def write_problem(folder, files=FIRST, model=None, **changes):
    """A change, by a file's stem, is its whole text or a pair (old, new). A | between cells stands for a tab."""
    folder.mkdir(exist_ok=True)
    cf.io.write_sbml(model or cf.Model.from_text("A -> , k", k=1.0, A=1.0), folder / "model.xml")
    for name, text in files.items():
        change = changes.get(name.split(".")[0], text)
        assert isinstance(change, str) or change[0] in text
        text = change if isinstance(change, str) else text.replace(*change)
        (folder / name).write_text(text.replace("|", "\t").replace("¦", "|"), encoding="utf-8")
    return folder / "problem.yaml"
